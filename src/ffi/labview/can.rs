//! LabVIEW: CAN
//!
//! Frames are parallel arrays of the fields of bbus_can_frame. `data` has a row of 8 bytes for each
//! frame, however many it uses, and `data_length` or `data_capacity` is its size in bytes.

use super::columns::{check_rows, from_seconds, rows, to_seconds};
use super::node::Node;
use crate::Device;
use crate::can::Frame;
use crate::channel::check_filter_count;
use crate::ffi::can::*;
use crate::ffi::external::{MAX_FEED, bbus_external_feed};
use crate::ffi::prelude::*;

type Given = (*const u32, *const u16, *const u8, u32, *const u8, u32);
type Wanted = (*mut f64, *mut u32, *mut u16, *mut u8, u32, *mut u8, u32);

unsafe fn given_frames(
    (ids, flags, lens, count, data, data_length): Given,
) -> Result<impl ExactSizeIterator<Item = bbus_can_frame> + Clone> {
    check_rows(data_length, 8, count, ErrorKind::Argument)?;
    let heads = inputs(ids, count, "ids")?.zip(inputs(flags, count, "flags")?);
    let bodies = inputs(lens, count, "lens")?.zip(inputs(data.cast(), count, "data")?);
    Ok(heads.zip(bodies).map(|((id, flags), (len, data))| bbus_can_frame {
        timestamp_us: 0,
        id,
        flags,
        len,
        reserved: 0,
        data,
    }))
}

/// Checks the caller's arrays, and gives what stores a frame in them.
unsafe fn frame_columns(
    (times, ids, flags, lens, capacity, data, data_capacity): Wanted,
) -> Result<impl Fn(usize, Frame)> {
    let (times, ids) = (buffer(times, capacity, "times")?, buffer(ids, capacity, "ids")?);
    let (flags, lens) = (buffer(flags, capacity, "flags")?, buffer(lens, capacity, "lens")?);
    let data = rows(data, data_capacity, capacity)?;
    Ok(move |at, frame: Frame| {
        let frame = bbus_can_frame::from(&frame);
        times.put(at, to_seconds(frame.timestamp_us));
        ids.put(at, frame.id);
        flags.put(at, frame.flags);
        lens.put(at, frame.len);
        data.put(at, frame.data);
    })
}

unsafe fn one_frame(id: u32, flags: u16, data: *const u8, length: u32) -> Result<bbus_can_frame> {
    if length > 8 {
        return Err(Error::argument(format!("a frame has up to 8 bytes, not {length}")));
    }
    let given = if flags & BBUS_CAN_REMOTE == 0 { bytes(data, length, "data")? } else { &[] };
    let data = std::array::from_fn(|at| given.get(at).copied().unwrap_or(0));
    Ok(bbus_can_frame { timestamp_us: 0, id, flags, len: length as u8, reserved: 0, data })
}

/// bbus_can_write of one frame. A remote frame asks for `length` bytes, and ignores `data`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_lv_can_write_frame(
    handle: bbus_handle,
    id: u32,
    flags: u16,
    data: *const u8,
    length: u32,
    timeout_ms: i32,
    instance: *mut c_void,
) -> bbus_status {
    Node::of(instance).send(handle, |device: &Device| {
        let (can, frames) = (device.can()?, [one_frame(id, flags, data, length)?]);
        write_frames(can, frames.into_iter(), &optional(std::ptr::null_mut()), timeout_ms)
    })
}

/// bbus_can_write.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_lv_can_write(
    handle: bbus_handle,
    ids: *const u32,
    flags: *const u16,
    lens: *const u8,
    count: u32,
    data: *const u8,
    data_length: u32,
    written: *mut u32,
    timeout_ms: i32,
    instance: *mut c_void,
) -> bbus_status {
    clear(written);
    Node::of(instance).send(handle, |device: &Device| {
        let (can, given) = (device.can()?, (ids, flags, lens, count, data, data_length));
        write_frames(can, given_frames(given)?, &optional(written), timeout_ms)
    })
}

/// bbus_can_flush.
#[unsafe(no_mangle)]
pub extern "C" fn bbus_lv_can_flush(
    handle: bbus_handle,
    timeout_ms: i32,
    instance: *mut c_void,
) -> bbus_status {
    Node::of(instance).send(handle, |device: &Device| device.can()?.flush(timeout(timeout_ms)?))
}

/// bbus_can_read.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_lv_can_read(
    handle: bbus_handle,
    times: *mut f64,
    ids: *mut u32,
    flags: *mut u16,
    lens: *mut u8,
    capacity: u32,
    data: *mut u8,
    data_capacity: u32,
    count: *mut u32,
    timeout_ms: i32,
    instance: *mut c_void,
) -> bbus_status {
    clear(count);
    Node::of(instance).poll(handle, |device: &Device| {
        let (frames, count) = (device.can()?.frames(), out(count, "count")?);
        let put = frame_columns((times, ids, flags, lens, capacity, data, data_capacity))?;
        count.store(Ok(frames.read(capacity as usize, timeout(timeout_ms)?, put)? as u32))
    })
}

/// bbus_can_set_filters.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_lv_can_set_filters(
    handle: bbus_handle,
    ids: *const u32,
    masks: *const u32,
    flags: *const u32,
    count: u32,
) -> bbus_status {
    let gather = || -> Result<Vec<_>> {
        check_filter_count(count as usize)?;
        let pairs = inputs(ids, count, "ids")?.zip(inputs(masks, count, "masks")?);
        let all = pairs.zip(inputs(flags, count, "flags")?);
        Ok(all.map(|((id, mask), flags)| bbus_can_filter { id, mask, flags }).collect())
    };
    super::forward(handle, gather, |filters| bbus_can_set_filters(handle, filters.as_ptr(), count))
}

/// bbus_can_start_periodic, with a frame as for bbus_lv_can_write_frame.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_lv_can_start_periodic(
    handle: bbus_handle,
    id: u32,
    flags: u16,
    data: *const u8,
    length: u32,
    period_ms: u32,
    periodic: *mut u32,
) -> bbus_status {
    clear(periodic);
    let start = |frame| bbus_can_start_periodic(handle, &raw const frame, period_ms, periodic);
    super::forward(handle, || one_frame(id, flags, data, length), start)
}

/// bbus_can_update_periodic, likewise.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_lv_can_update_periodic(
    handle: bbus_handle,
    periodic: u32,
    id: u32,
    flags: u16,
    data: *const u8,
    length: u32,
    period_ms: u32,
) -> bbus_status {
    let update = |frame| bbus_can_update_periodic(handle, periodic, &raw const frame, period_ms);
    super::forward(handle, || one_frame(id, flags, data, length), update)
}

/// bbus_external_take.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_lv_external_take(
    handle: bbus_handle,
    times: *mut f64,
    ids: *mut u32,
    flags: *mut u16,
    lens: *mut u8,
    capacity: u32,
    data: *mut u8,
    data_capacity: u32,
    count: *mut u32,
    timeout_ms: i32,
    instance: *mut c_void,
) -> bbus_status {
    clear(count);
    Node::of(instance).poll(handle, |device: &Device| {
        let (external, count) = (device.external()?, out(count, "count")?);
        let put = frame_columns((times, ids, flags, lens, capacity, data, data_capacity))?;
        let taken = external.take(capacity as usize, timeout(timeout_ms)?)?;
        count.set(taken.len() as u32);
        taken.into_iter().enumerate().for_each(|(at, frame)| put(at, frame));
        Ok(())
    })
}

/// bbus_external_feed. A time may also be 0 for now, or seconds by the driver's own clock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bbus_lv_external_feed(
    handle: bbus_handle,
    times: *const f64,
    ids: *const u32,
    flags: *const u16,
    lens: *const u8,
    count: u32,
    data: *const u8,
    data_length: u32,
) -> bbus_status {
    let gather = || -> Result<Vec<_>> {
        if count > MAX_FEED {
            return Err(Error::argument(format!("one call feeds at most {MAX_FEED} frames")));
        }
        let frames = given_frames((ids, flags, lens, count, data, data_length))?;
        let stamp =
            |(frame, time)| Ok(bbus_can_frame { timestamp_us: from_seconds(time)?, ..frame });
        frames.zip(inputs(times, count, "times")?).map(stamp).collect()
    };
    super::forward(handle, gather, |frames| bbus_external_feed(handle, frames.as_ptr(), count))
}
