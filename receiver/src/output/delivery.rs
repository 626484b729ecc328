//! One transfer's output together with its old copies, as the state machine's jobs use them.

use std::ops::Deref;

use ripplecast_proto::pack::Source;
use ripplecast_proto::receive::{self, Job, Offer, Storage};

use super::interface::Output;
use crate::disk::{DiskError, OldCopies};
use crate::error::Error;

pub(crate) struct Delivery {
    pub(super) output: Box<dyn Output>,
    /// `None` for a stream, and for a transfer that needs no block.
    pub(super) old: Option<OldCopies>,
}

impl Delivery {
    /// Does a job on a worker's thread. Only a stream can turn out to pass `limit` this late.
    pub(crate) fn perform(&self, job: &mut Job, limit: u64) -> Result<(), Error> {
        let storage: &dyn Storage<DiskError> = match self.symbols() {
            Some(symbols) => symbols,
            None => &(),
        };
        let offer = job.offer().clone();
        let mut output = JobOutput {
            delivery: self,
            offer: &offer,
            limit,
            base: self.old.as_ref().map(OldCopies::base_reader),
        };
        job.run(storage, &mut output)
    }
}

impl Deref for Delivery {
    type Target = dyn Output;

    fn deref(&self) -> &Self::Target {
        &*self.output
    }
}

struct JobOutput<'a, R> {
    delivery: &'a Delivery,
    offer: &'a Offer,
    limit: u64,
    base: Option<R>,
}

impl<R: FnMut(u64, &mut [u8]) -> bool> receive::Output<Error> for JobOutput<'_, R> {
    fn deliver(&mut self, block: u32, offset: u64, data: &[u8]) -> Result<(), Error> {
        if offset + data.len() as u64 > self.limit {
            let reason = format!("the stream passes the size limit of {} bytes", self.limit);
            return Err(Error::Refused(self.offer.refusal(reason)));
        }
        self.delivery.write(block, offset, data)
    }

    fn deliver_zeros(&mut self, block: u32, offset: u64, scratch: &mut [u8]) -> Result<(), Error> {
        self.delivery.write_zeros(block, offset, scratch)
    }

    fn reuse(&mut self, block: u32, offset: u64, scratch: &mut [u8]) -> Result<bool, Error> {
        if self.delivery.keep_block(block, scratch)? {
            return Ok(true);
        }
        let is_found = (self.delivery.old.as_ref()).is_some_and(|it| it.read_block(block, scratch));
        if is_found {
            self.deliver(block, offset, scratch)?;
        }
        Ok(is_found)
    }

    fn check_base(&mut self) -> Result<(), Error> {
        Ok(self
            .delivery
            .old
            .iter()
            .try_for_each(OldCopies::check_base)?)
    }

    fn read(&mut self, source: Source, offset: u64, bytes: &mut [u8]) -> Result<bool, Error> {
        match source {
            Source::Base => Ok(self.base.as_mut().is_some_and(|read| read(offset, bytes))),
            Source::Earlier => self.delivery.read(offset, bytes),
        }
    }
}
