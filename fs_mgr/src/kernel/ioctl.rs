//! The two ioctls that the first stage needs.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;

use rustix::ioctl::{Ioctl, IoctlOutput, Opcode, Setter, ioctl, opcode};

pub(super) fn set_read_only(device: &File, read_only: bool) -> io::Result<()> {
    const BLKROSET: Opcode = opcode::none(0x12, 93);
    // SAFETY: BLKROSET reads one int through its argument, which is what `Setter` passes a pointer to.
    Ok(unsafe { ioctl(device, Setter::<BLKROSET, libc::c_int>::new(read_only.into())) }?)
}

/// The size of `struct dm_ioctl`, and the place of its `data_size`.
pub(super) const DM_HEADER_SIZE: usize = 312;
const DM_DATA_SIZE: std::ops::Range<usize> = 12..16;

struct DmCall<'a>(u8, &'a mut [u8]);

// SAFETY: device-mapper reads and writes only the `data_size` bytes at the pointer, and `device_mapper` below sets
// that field to the buffer's length. No command follows a pointer inside the buffer.
unsafe impl Ioctl for DmCall<'_> {
    type Output = ();
    const IS_MUTATING: bool = true;

    fn opcode(&self) -> Opcode {
        opcode::read_write::<[u8; DM_HEADER_SIZE]>(0xfd, self.0)
    }

    fn as_ptr(&mut self) -> *mut libc::c_void {
        self.1.as_mut_ptr().cast()
    }

    unsafe fn output_from_ptr(_: IoctlOutput, _: *mut libc::c_void) -> rustix::io::Result<()> {
        Ok(())
    }
}

/// Sends `request`, a `struct dm_ioctl` and its data, and leaves the answer in it.
pub(super) fn device_mapper(control: &File, command: u8, request: &mut [u8]) -> io::Result<()> {
    let size = u32::try_from(request.len())
        .ok()
        .filter(|_| request.len() >= DM_HEADER_SIZE)
        .ok_or(io::ErrorKind::InvalidInput)?;
    request[DM_DATA_SIZE].copy_from_slice(&size.to_ne_bytes());
    // SAFETY: see the `Ioctl` implementation; the size was set just above.
    Ok(unsafe { ioctl(control, DmCall(command, request)) }?)
}
