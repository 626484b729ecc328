//! A folder and a device as outputs.

use super::interface::{Output, Stored, Version};
use crate::disk::{Image, Latest, Present, Published, Staging, StreamStaging, SymbolStore};
use crate::error::Error;

impl From<Published> for Stored {
    fn from(published: Published) -> Self {
        Stored {
            paths: published.paths,
            skipped: published.skipped,
            superseded: published.superseded,
            ..Stored::default()
        }
    }
}

impl From<&Version> for Latest {
    fn from(version: &Version) -> Self {
        Latest {
            manifest: version.offer.manifest().cloned(),
            sent: version.sent,
        }
    }
}

impl Output for Present {
    fn write(&self, _: u32, _: u64, _: &[u8]) -> Result<(), Error> {
        unreachable!("all its blocks are done from the start")
    }

    fn symbols(&self) -> Option<&SymbolStore> {
        None
    }

    fn finish(&self, version: &Version) -> Result<Stored, Error> {
        Ok(Stored {
            already_there: true,
            ..self.publish(&version.into())?.into()
        })
    }
}

impl Output for Staging {
    fn write(&self, block: u32, _: u64, data: &[u8]) -> Result<(), Error> {
        Ok(self.write_block(block, data)?)
    }

    fn write_zeros(&self, block: u32, _: u64, _: &mut [u8]) -> Result<(), Error> {
        Ok(Staging::write_zeros(self, block)?)
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<bool, Error> {
        Staging::read(self, offset, bytes)?;
        Ok(true)
    }

    fn symbols(&self) -> Option<&SymbolStore> {
        Some(&self.symbols)
    }

    fn finish(&self, version: &Version) -> Result<Stored, Error> {
        Ok(self.publish(&version.into())?.into())
    }

    fn resumes(&self) -> bool {
        true
    }

    fn discard(&self) {
        Staging::discard(self);
    }
}

impl Output for StreamStaging {
    fn write(&self, _: u32, _: u64, data: &[u8]) -> Result<(), Error> {
        Ok(self.append(data)?)
    }

    fn symbols(&self) -> Option<&SymbolStore> {
        Some(&self.symbols)
    }

    fn finish(&self, version: &Version) -> Result<Stored, Error> {
        Ok(self.publish(&version.into())?.into())
    }

    fn discard(&self) {
        StreamStaging::discard(self);
    }
}

impl Output for Image {
    fn write(&self, block: u32, offset: u64, data: &[u8]) -> Result<(), Error> {
        Ok(self.write_block(block, offset, data)?)
    }

    fn write_zeros(&self, block: u32, offset: u64, scratch: &mut [u8]) -> Result<(), Error> {
        Ok(Image::write_zeros(self, block, offset, scratch)?)
    }

    fn keep_block(&self, block: u32, scratch: &mut [u8]) -> Result<bool, Error> {
        Ok(Image::keep_block(self, block, scratch)?)
    }

    fn symbols(&self) -> Option<&SymbolStore> {
        Some(&self.symbols)
    }

    fn finish(&self, _: &Version) -> Result<Stored, Error> {
        Image::finish(self)?;
        Ok(Stored {
            paths: vec![self.device.path.clone()],
            ..Stored::default()
        })
    }

    fn resumes(&self) -> bool {
        Image::resumes(self)
    }

    fn discard(&self) {
        Image::discard(self);
    }
}
