//! A transfer that is received into memory.

use std::sync::{Arc, Mutex};

use ripplecast_net::lock;
use ripplecast_proto::receive::Offer;

use super::interface::{Output, Stored, Version};
use crate::disk::SymbolStore;
use crate::error::Error;

pub(super) struct Memory {
    offer: Arc<Offer>,
    data: Mutex<Vec<u8>>,
}

impl Memory {
    /// The size has been checked against the limit. Zeroed memory costs nothing until it is written.
    pub(super) fn new(offer: Arc<Offer>) -> Self {
        Memory {
            data: Mutex::new(vec![0; offer.size().unwrap_or(0) as usize]),
            offer,
        }
    }
}

impl Output for Memory {
    fn write(&self, _: u32, offset: u64, data: &[u8]) -> Result<(), Error> {
        let mut all = lock(&self.data);
        match self.offer.size() {
            Some(_) => all[offset as usize..][..data.len()].copy_from_slice(data),
            None => all.extend_from_slice(data),
        }
        Ok(())
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<bool, Error> {
        bytes.copy_from_slice(&lock(&self.data)[offset as usize..][..bytes.len()]);
        Ok(true)
    }

    fn symbols(&self) -> Option<&SymbolStore> {
        None
    }

    fn finish(&self, _: &Version) -> Result<Stored, Error> {
        let data = std::mem::take(&mut *lock(&self.data));
        // The block hashes prove a single file's own hash, and no other.
        let entries = self
            .offer
            .manifest()
            .filter(|manifest| manifest.file_count() > 1)
            .into_iter()
            .flat_map(|m| m.entries());
        for entry in entries {
            let bytes = || &data[entry.offset() as usize..][..entry.size() as usize];
            if entry
                .hash()
                .is_some_and(|hash| blake3::hash(bytes()) != *hash)
            {
                return Err(Error::Corrupt);
            }
        }
        Ok(Stored {
            data: Some(data.into()),
            ..Stored::default()
        })
    }
}
