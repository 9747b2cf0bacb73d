package overlay

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"

	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/system"
)

const (
	// MTU fits one datagram on a path of 1,492 bytes, in either IP version.
	MTU = 1380
	// queueLength bounds the delay when the path is slower than the sender.
	queueLength = 256
	// A protected link's queue is read without pause, so it has only to hold a burst.
	protectedQueueLength = 1024
	// The kernel gives and takes up to 64 KiB of one flow's packets at once, behind a header of its own.
	maxBurst, headroom = 1 << 16, 16
	readBatch          = 128
	writeBatch         = 48
)

// device is a TUN interface, which lasts until it is closed.
type device struct {
	tun.Device
	name    string
	address netip.Addr
	queue   int // packets
}

func openDevice(name string, address netip.Addr, queue int) (*device, error) {
	inner, err := attach(name)
	if err == nil {
		d := &device{inner, name, address, queue}
		if err = errors.Join(d.setCarrier(false), d.configure()); err == nil {
			return d, nil
		}
		_ = d.Close()
	}
	return nil, system.Explain(fmt.Errorf("making the interface %s: %w", name, err))
}

func attach(name string) (tun.Device, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: "/dev/net/tun", Err: err}
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR | unix.IFF_TUN_EXCL)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	inner, _, err := tun.CreateUnmonitoredTUNFromFD(fd)
	return inner, err
}

// configure may be called again, to undo what something else has done.
func (d *device) configure() error {
	const noAddress = 1 // IN6_ADDR_GEN_MODE_NONE
	link, err := netlink.LinkByName(d.name)
	if err != nil {
		return err
	}
	// The other end is no router of ours but by TIPP. Where these fail, the link works all the same.
	_, _ = netlink.LinkSetIP6AddrGenMode(link, noAddress), kernel.Sysctl("ipv6/conf/"+d.name+"/accept_ra", "0")
	_ = kernel.Sysctl("ipv6/conf/"+d.name+"/disable_ipv6", "0")
	own := &netlink.Addr{IPNet: &net.IPNet{IP: d.address.AsSlice(), Mask: net.CIDRMask(64, 128)}, Flags: unix.IFA_F_NODAD}
	return errors.Join(netlink.LinkSetMTU(link, MTU), netlink.LinkSetTxQLen(link, d.queue), netlink.LinkSetUp(link), netlink.AddrReplace(link, own))
}

func (d *device) setCarrier(on bool) error {
	raw, err := d.File().SyscallConn()
	if err != nil {
		return err
	}
	carrier := 0
	if on {
		carrier = 1
	}
	var ioctlErr error
	err = raw.Control(func(fd uintptr) {
		ioctlErr = unix.IoctlSetPointerInt(int(fd), unix.TUNSETCARRIER, carrier)
	})
	return errors.Join(err, os.NewSyscallError("ioctl", ioctlErr))
}

// receive hands each packet that the kernel sends to a function, until the interface is gone.
func (d *device) receive(each func(packet []byte)) {
	// The slots share their spare room, so a segment that is too large spoils only its own burst.
	room, slots, sizes := make([]byte, readBatch*MTU+maxBurst), make([][]byte, readBatch), make([]int, readBatch)
	for i := range slots {
		slots[i] = room[i*MTU:]
	}
	for {
		count, err := d.Read(slots, sizes, 0)
		if errors.Is(err, os.ErrClosed) || errors.As(err, new(*os.PathError)) {
			return
		}
		for i := 0; i < count && sizes[i] <= MTU; i++ {
			if isIPv6(slots[i][:sizes[i]]) {
				mendChecksum(slots[i][:sizes[i]])
				each(slots[i][:sizes[i]])
			}
		}
	}
}

// isIPv6 keeps a tunnel from being a way into the other end's IPv4 networks, which no border checks.
func isIPv6(packet []byte) bool { return len(packet) >= 40 && packet[0]>>4 == 6 }

// bursts has room in which a flow's packets are joined. Tunnels share it, since few are busy at once.
type bursts struct{ pool sync.Pool }

type burst struct {
	room  [writeBatch][maxBurst + headroom]byte
	slots [writeBatch][]byte
}

// deliver gives the kernel a packet, and those that are waiting behind it.
func (d *device) deliver(first []byte, waiting <-chan []byte, spare *bursts) {
	b, _ := spare.pool.Get().(*burst)
	if b == nil {
		b = new(burst)
	}
	defer spare.pool.Put(b)
	slots := append(b.slots[:0], append(b.room[0][:headroom], first...))
	for len(slots) < writeBatch && len(waiting) > 0 {
		slots = append(slots, append(b.room[len(slots)][:headroom], <-waiting...))
	}
	_, _ = d.Write(slots, headroom) // as if lost
}
