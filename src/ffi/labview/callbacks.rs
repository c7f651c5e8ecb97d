//! LabVIEW: Abort and clean-up
//!
//! The first three go on the Callbacks tab of a node that has an `instance` parameter. They concern
//! that node alone, so other VIs carry on, even on the same handle. But a handle has one queue of
//! frames to be sent, and an abort discards all of it.

use super::node::Node;
use crate::Job;
use crate::ffi::prelude::*;

fn on_node(instance: *mut c_void, work: fn(Node)) -> bbus_status {
    unbound(|| {
        work(Node::of(instance));
        Ok(())
    })
}

/// The Reserve callback: starts the node afresh, with no abort pending and no handles owned.
#[unsafe(no_mangle)]
pub extern "C" fn bbus_lv_reserve(instance: *mut c_void) -> bbus_status {
    on_node(instance, Node::reserve)
}

/// The Unreserve callback: closes the handles that the node owns and that are still open.
#[unsafe(no_mangle)]
pub extern "C" fn bbus_lv_unreserve(instance: *mut c_void) -> bbus_status {
    on_node(instance, Node::unreserve)
}

/// The Abort callback: ends the node's wait with BBUS_ERR_CANCELLED, or if it is not waiting, its
/// next one. If the node writes CAN frames or owns the device, the frames in that device's queue are
/// discarded. If it only reads, they are discarded when bbus_lv_unreserve or bbus_lv_release closes
/// the device, unless more were written since. The handle stays open, and a job carries on.
#[unsafe(no_mangle)]
pub extern "C" fn bbus_lv_abort(instance: *mut c_void) -> bbus_status {
    on_node(instance, Node::abort)
}

/// bbus_job_wait.
#[unsafe(no_mangle)]
pub extern "C" fn bbus_lv_job_wait(
    job: bbus_handle,
    timeout_ms: i32,
    instance: *mut c_void,
) -> bbus_status {
    Node::of(instance).poll(job, |job: &Job| job.wait(timeout(timeout_ms)?))
}
