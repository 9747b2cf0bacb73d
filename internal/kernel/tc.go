package kernel

import (
	"encoding/binary"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// FollowTC has Changed signal a change to the qdiscs and filters of one interface, or with 0, of none.
func (k *Keeper) FollowTC(index int) error {
	if k.tcLink.Store(uint32(index)); index == 0 {
		return k.watchers[0].LeaveGroup(unix.RTNLGRP_TC)
	}
	return k.watchers[0].JoinGroup(unix.RTNLGRP_TC)
}

// TCTouched reports whether there may have been such a change since it was last called.
func (k *Keeper) TCTouched() bool { return k.tcTouched.Swap(false) }

// noteTC reports whether a message is of traffic control, and whether it is of the followed interface.
func (k *Keeper) noteTC(m netlink.Message) (tc, followed bool) {
	const indexAt = 4
	if t := m.Header.Type; (t < unix.RTM_NEWQDISC || t > unix.RTM_GETTFILTER) && (t < unix.RTM_NEWCHAIN || t > unix.RTM_GETCHAIN) {
		return false, false
	}
	if followed = binary.NativeEndian.Uint32(m.Data[indexAt:]) == k.tcLink.Load(); followed {
		k.tcTouched.Store(true)
	}
	return true, followed
}
