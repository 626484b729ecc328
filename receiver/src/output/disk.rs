//! A folder and a device as outputs.

use super::interface::{Output, Stored};
use crate::disk::{Image, Published, Staging, StreamStaging, SymbolStore};
use crate::error::Error;

impl From<Published> for Stored {
    fn from(published: Published) -> Self {
        Stored {
            paths: published.paths,
            skipped: published.skipped,
            data: None,
        }
    }
}

impl Output for Staging {
    fn write(&self, block: u32, _: u64, data: &[u8]) -> Result<(), Error> {
        Ok(self.write_block(block, data)?)
    }

    fn symbols(&self) -> Option<&SymbolStore> {
        Some(&self.symbols)
    }

    fn finish(&self) -> Result<Stored, Error> {
        Ok(self.publish()?.into())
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

    fn finish(&self) -> Result<Stored, Error> {
        Ok(self.publish()?.into())
    }

    fn discard(&self) {
        StreamStaging::discard(self);
    }
}

impl Output for Image {
    fn write(&self, block: u32, offset: u64, data: &[u8]) -> Result<(), Error> {
        Ok(self.write_block(block, offset, data)?)
    }

    fn symbols(&self) -> Option<&SymbolStore> {
        Some(&self.symbols)
    }

    fn finish(&self) -> Result<Stored, Error> {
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
