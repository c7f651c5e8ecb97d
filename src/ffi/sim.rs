//! Simulators
//!
//! A device opened on a `sim` link can be made to misbehave, to test how an application copes.
//! Each fault takes a value. "The n-th" counts from 1 and from now; a switch is 1 or 0.

use super::prelude::*;
use crate::sim::Fault;

/// The host gets at most this many bytes per read; 0 ends it.
pub const BBUS_FAULT_SPLIT: u32 = 1;
/// The n-th byte to the host is inverted.
pub const BBUS_FAULT_CORRUPT: u32 = 2;
/// The n-th byte to the host is lost.
pub const BBUS_FAULT_DROP_BYTE: u32 = 3;
/// The host gets this many bytes of noise now, up to 65,536.
pub const BBUS_FAULT_JUNK: u32 = 4;
/// A switch: nothing reaches the host.
pub const BBUS_FAULT_SILENCE: u32 = 5;
/// A switch: the cable is out. Plugging it in again powers the adapter up afresh.
pub const BBUS_FAULT_UNPLUG: u32 = 6;
/// Nothing reaches the host for this many milliseconds, and then all of it does.
pub const BBUS_FAULT_DELAY: u32 = 7;
/// A switch: no frame gets onto the CAN bus, as when no node acknowledges.
pub const BBUS_FAULT_BUS_JAM: u32 = 8;
/// The CAN controller goes bus-off.
pub const BBUS_FAULT_BUS_OFF: u32 = 9;
/// The CAN controller's transmit error counter takes this value.
pub const BBUS_FAULT_BUS_ERRORS: u32 = 10;
/// The adapter reports that it lost received data.
pub const BBUS_FAULT_OVERRUN: u32 = 11;
/// The adapter refuses this many commands or frames.
pub const BBUS_FAULT_REFUSE: u32 = 12;
/// A switch: an RS-485 line echoes what the host sends.
pub const BBUS_FAULT_ECHO: u32 = 13;
/// The targets are reset, as by a power cycle.
pub const BBUS_FAULT_TARGET_RESET: u32 = 14;
/// A target's n-th reply is lost.
pub const BBUS_FAULT_TARGET_LOSE_REPLY: u32 = 15;
/// A target's n-th reply comes late.
pub const BBUS_FAULT_TARGET_LATE_REPLY: u32 = 16;
/// A target's n-th reply comes twice.
pub const BBUS_FAULT_TARGET_REPEAT_REPLY: u32 = 17;
/// A target says "busy" this many times before its next result.
pub const BBUS_FAULT_TARGET_BUSY: u32 = 18;
/// A target's n-th write to flash stores a wrong bit.
pub const BBUS_FAULT_TARGET_BAD_WRITE: u32 = 19;
/// A target misses its n-th request.
pub const BBUS_FAULT_TARGET_LOSE_REQUEST: u32 = 20;
/// The adapter restarts and loses its settings, and its link stays up.
pub const BBUS_FAULT_RESTART: u32 = 21;
/// A target hears its n-th request twice, as after a CAN retransmission.
pub const BBUS_FAULT_TARGET_REPEAT_REQUEST: u32 = 22;
/// The late replies that are ordered from now on take this many milliseconds, not 1,500.
pub const BBUS_FAULT_TARGET_LATENESS: u32 = 23;
/// A switch: a lost, late or repeated request or reply adds to those ordered, and replaces none.
pub const BBUS_FAULT_TARGET_OVERLAP: u32 = 24;

same_numbers! {
    Fault::Split => BBUS_FAULT_SPLIT,
    Fault::Corrupt => BBUS_FAULT_CORRUPT,
    Fault::DropByte => BBUS_FAULT_DROP_BYTE,
    Fault::Junk => BBUS_FAULT_JUNK,
    Fault::Silence => BBUS_FAULT_SILENCE,
    Fault::Unplug => BBUS_FAULT_UNPLUG,
    Fault::Delay => BBUS_FAULT_DELAY,
    Fault::BusJam => BBUS_FAULT_BUS_JAM,
    Fault::BusOff => BBUS_FAULT_BUS_OFF,
    Fault::BusErrors => BBUS_FAULT_BUS_ERRORS,
    Fault::Overrun => BBUS_FAULT_OVERRUN,
    Fault::Refuse => BBUS_FAULT_REFUSE,
    Fault::Echo => BBUS_FAULT_ECHO,
    Fault::TargetReset => BBUS_FAULT_TARGET_RESET,
    Fault::TargetLoseReply => BBUS_FAULT_TARGET_LOSE_REPLY,
    Fault::TargetLateReply => BBUS_FAULT_TARGET_LATE_REPLY,
    Fault::TargetRepeatReply => BBUS_FAULT_TARGET_REPEAT_REPLY,
    Fault::TargetBusy => BBUS_FAULT_TARGET_BUSY,
    Fault::TargetBadWrite => BBUS_FAULT_TARGET_BAD_WRITE,
    Fault::TargetLoseRequest => BBUS_FAULT_TARGET_LOSE_REQUEST,
    Fault::Restart => BBUS_FAULT_RESTART,
    Fault::TargetRepeatRequest => BBUS_FAULT_TARGET_REPEAT_REQUEST,
    Fault::TargetLateness => BBUS_FAULT_TARGET_LATENESS,
    Fault::TargetOverlap => BBUS_FAULT_TARGET_OVERLAP,
}

/// Applies a BBUS_FAULT_. BBUS_ERR_UNSUPPORTED means that nothing in this simulation has it.
#[unsafe(no_mangle)]
pub extern "C" fn bbus_sim_fault(handle: bbus_handle, fault: u32, value: u32) -> bbus_status {
    with_device(handle, |device| {
        device.sim_fault(choice(&Fault::ALL, |fault| fault as u32, fault, "BBUS_FAULT_")?, value)
    })
}

/// Reads `length` bytes of a simulated memory directly, to see what a flash job left there.
/// Each device's page in the manual names its memories.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_sim_read_memory(
    handle: bbus_handle,
    name: *const c_char,
    address: u32,
    data: *mut u8,
    length: u32,
) -> bbus_status {
    with_device(handle, |device| {
        let data = buffer(data, length, "data")?;
        data.fill(&device.sim_memory(text(name, "name")?, address, data.capacity)?)
    })
}
