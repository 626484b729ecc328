//! Reads big-endian fields, and turns a short packet into an error.

use crate::drops::DropReason;

pub(super) struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Cursor(bytes)
    }

    pub(super) fn take(&mut self, len: usize) -> Result<&'a [u8], DropReason> {
        self.0.split_off(..len).ok_or(DropReason::Malformed)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], DropReason> {
        let (head, rest) = self.0.split_first_chunk().ok_or(DropReason::Malformed)?;
        self.0 = rest;
        Ok(*head)
    }

    pub(super) fn u8(&mut self) -> Result<u8, DropReason> {
        self.array().map(u8::from_be_bytes)
    }

    pub(super) fn u16(&mut self) -> Result<u16, DropReason> {
        self.array().map(u16::from_be_bytes)
    }

    pub(super) fn u32(&mut self) -> Result<u32, DropReason> {
        self.array().map(u32::from_be_bytes)
    }

    pub(super) fn u64(&mut self) -> Result<u64, DropReason> {
        self.array().map(u64::from_be_bytes)
    }

    /// Reads a one-byte length, and then that many bytes.
    pub(super) fn short_bytes(&mut self) -> Result<&'a [u8], DropReason> {
        let len = self.u8()?;
        self.take(len.into())
    }

    pub(super) fn rest(self) -> &'a [u8] {
        self.0
    }

    /// Reads the extensions that end a packet. `known` is called for each, and returns whether the
    /// extension was understood.
    pub(super) fn extensions(
        mut self,
        mut known: impl FnMut(u8, Cursor<'a>) -> Result<bool, DropReason>,
    ) -> Result<(), DropReason> {
        while !self.0.is_empty() {
            let (tag, len) = (self.u8()?, self.u16()?);
            if !known(tag, Cursor(self.take(len.into())?))? && tag & CRITICAL_TAG != 0 {
                return Err(DropReason::Unsupported);
            }
        }
        Ok(())
    }
}

const CRITICAL_TAG: u8 = 0x80;
