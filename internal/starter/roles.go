package starter

import (
	"fmt"
	"net"
	"net/netip"
	"path/filepath"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/nrls"
)

func (w *writer) agent() error {
	if err := w.key("agent.pem"); err != nil {
		return err
	} else if err := w.file("tsig.key", func(path string) error { _, err := keys.CreateTSIG(path, w.Name); return err }); err != nil {
		return err
	}
	if _, err := configure(w, config.DecodeAgent); err != nil {
		return err
	}
	if len(w.Servers) == 0 {
		w.next("Put your name server's address under nrls.servers, in %s", w.Config)
	}
	w.next(`Give that server %s. On nira's: nira nrls enrol %s tsig.key`, filepath.Join(w.Folder, "tsig.key"), w.Name)
	w.next(`Put "nameserver ::1" first in /etc/resolv.conf, so that programs ask the agent`)
	return nil
}

func (w *writer) border() error {
	if err := w.key("border.pem"); err != nil {
		return err
	}
	w.next("Give each neighbour this key: %s", w.Key)
	w.next("List the neighbours in %s", w.Config)
	_, err := configure(w, config.DecodeBorder)
	return err
}

func (w *writer) nrls() error {
	if err := w.fill(w.Name+".zone", "zone"); err != nil {
		return err
	} else if _, err := configure(w, config.DecodeNRLS); err != nil {
		return err
	} else if err := nrls.Check(w.Config); err != nil {
		return fmt.Errorf("%w; correct the zone file, or move it away", err)
	}
	w.next("Check the server's addresses in %s, and delegate the zone to them", filepath.Join(w.Folder, w.Name+".zone"))
	w.next("Once it runs, let each host in: nira nrls enrol HOST.%s", w.Name)
	return nil
}

// Addresses returns a few of the machine's, for a zone's glue; or loopback if it has none.
func (w *writer) Addresses() (list []netip.Addr) {
	const most = 4
	all, _ := net.InterfaceAddrs() // the user is told to check them
	for _, a := range all {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr().IsGlobalUnicast() && len(list) < most {
			list = append(list, prefix.Addr())
		}
	}
	if len(list) == 0 {
		return []netip.Addr{netip.IPv6Loopback()}
	}
	return list
}
