package kernel

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"unsafe"

	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/system"
)

// Link is a network interface.
type Link struct {
	Index, MTU int
	// Enabled is the operator's switch. Up means that there is a carrier too.
	Enabled, Up bool
	Kind        string
	MAC         [6]byte
	// Program is the ID of its XDP program, or 0.
	Program uint32
}

func linkOf(link netlink.Link) Link {
	a := link.Attrs()
	l := Link{Index: a.Index, MTU: a.MTU, Enabled: a.RawFlags&unix.IFF_UP != 0, Kind: link.Type()}
	l.Up = l.Enabled && a.RawFlags&unix.IFF_LOWER_UP != 0
	if copy(l.MAC[:], a.HardwareAddr); a.Xdp != nil {
		l.Program = a.Xdp.ProgId
	}
	return l
}

// linkEvent has no name if the interface is gone.
type linkEvent struct {
	name string
	Link
}

// noteLink takes an interface's state from the event itself. Asking the kernel
// would wait for its lock, which whoever changes an interface holds for milliseconds.
func (k *Keeper) noteLink(m rawnetlink.Message) {
	if m.Data[0] != unix.AF_UNSPEC { // a bridge's news of its port
		return
	}
	link, err := netlink.LinkDeserialize(nil, m.Data)
	if err != nil {
		k.linksStale.Store(true)
		return
	}
	event := linkEvent{link.Attrs().Name, linkOf(link)}
	if m.Header.Type == unix.RTM_DELLINK {
		event.name = ""
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.linkEvents = append(k.linkEvents, event)
}

// Links returns the interfaces by name. The map is valid until the next call.
func (k *Keeper) Links() (map[string]Link, error) {
	k.mu.Lock()
	events := k.linkEvents
	k.linkEvents = nil
	k.mu.Unlock()
	if !k.linksStale.Swap(false) {
		for _, e := range events {
			if k.links[e.name].Index != e.Index { // new, renamed or gone
				maps.DeleteFunc(k.links, func(_ string, l Link) bool { return l.Index == e.Index })
			}
			if e.name != "" {
				k.links[e.name] = e.Link
			}
		}
		return k.links, nil
	}
	list, err := Dump(netlink.LinkList)
	if err != nil {
		k.linksStale.Store(true)
		return nil, fmt.Errorf("listing interfaces: %w", err)
	}
	k.links = make(map[string]Link, len(list))
	for _, l := range list {
		k.links[l.Attrs().Name] = linkOf(l)
	}
	return k.links, nil
}

// OpenTUN makes an interface, of mode unix.IFF_TUN or unix.IFF_TAP, that lasts
// as long as the file is open. It returns the interface's index too.
func OpenTUN(name string, mode uint16, mtu int) (*os.File, int, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, 0, system.Explain(fmt.Errorf("opening /dev/net/tun: %w", err))
	}
	index, err := attachTUN(fd, name, mode, mtu)
	if err != nil {
		_ = unix.Close(fd)
		if errors.Is(err, unix.EBUSY) {
			err = fmt.Errorf("%w; stop the other daemon that has it", err)
		}
		return nil, 0, system.Explain(fmt.Errorf("making the interface %s: %w", name, err))
	}
	return os.NewFile(uintptr(fd), name), index, nil
}

func attachTUN(fd int, name string, mode uint16, mtu int) (int, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return 0, err
	}
	request.SetUint16(mode | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return 0, err
	}
	link, err := netlink.LinkByName(name)
	if err != nil {
		return 0, err
	}
	return link.Attrs().Index, errors.Join(netlink.LinkSetMTU(link, mtu), netlink.LinkSetUp(link))
}

// Sysctl sets a value of the calling thread's network namespace, such as
// "ipv6/conf/all/forwarding".
func Sysctl(name, value string) error {
	path := "/proc/sys/net/" + name
	if old, err := os.ReadFile(path); err == nil && string(old) == value+"\n" {
		return nil
	}
	return system.Explain(os.WriteFile(path, []byte(value), 0o644))
}

// Persist keeps a TUN interface, with its addresses and routes, after its file is closed.
func Persist(tun *os.File) error {
	raw, err := tun.SyscallConn()
	if err != nil {
		return err
	}
	var ioctlErr error
	err = raw.Control(func(fd uintptr) { ioctlErr = unix.IoctlSetInt(int(fd), unix.TUNSETPERSIST, 1) })
	return errors.Join(err, os.NewSyscallError("ioctl", ioctlErr))
}

// SetOffload runs one of ethtool's commands that turn a feature on or off, in the calling thread's namespace.
func SetOffload(device string, command uint32, on bool) error {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	defer unix.Close(fd)
	request := struct {
		name  [unix.IFNAMSIZ]byte
		value *[2]uint32
		_     [16]byte
	}{value: &[2]uint32{command, 0}}
	if on {
		request.value[1] = 1
	}
	copy(request.name[:], device)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return fmt.Errorf("setting the offloads of %s: %w", device, errno)
	}
	return nil
}
