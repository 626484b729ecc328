//! A single file or a stream, written straight onto a block device.

mod access;
mod image;

pub(crate) use access::Device;
pub(crate) use image::Image;
