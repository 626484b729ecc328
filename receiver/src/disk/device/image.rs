//! One transfer on its way to a block device.

use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use ripplecast_proto::manifest::Manifest;
use ripplecast_proto::pack::is_zeros;

use super::access::Device;
use crate::disk::error::DiskError;
use crate::disk::resume::Resume;
use crate::disk::space::Need;
use crate::disk::state::{BlockStorage, Contents, Header, Mark, Root, State, Summary, prune};
use crate::disk::symbols::{Place, SymbolStore};

/// Dropping it keeps the state for a later run.
pub(crate) struct Image {
    pub(crate) symbols: SymbolStore,
    pub(crate) device: Arc<Device>,
    /// `None` for a stream, which cannot be resumed.
    state: Option<State>,
    /// The manifest, if the device is compared with it before it is written.
    compared: Option<Arc<Manifest>>,
}

impl Image {
    /// Begins or resumes a single file. It reads what an earlier run left on the device, and
    /// writes nothing there.
    pub(crate) fn of_file(
        device: Arc<Device>,
        id: u64,
        manifest: Arc<Manifest>,
        symbol_size: usize,
    ) -> Result<(Self, Resume), DiskError> {
        device.check_size(manifest.size())?;
        let header = Header::of_files(id, &manifest, symbol_size).on_device(&device.path);
        let place = Arc::new(OnDevice { device, manifest });
        Self::open(header, place).map_err(DiskError::in_state_folder)
    }

    /// A stream's blocks have no known place, so their symbols wait in the state folder.
    pub(crate) fn of_stream(device: Arc<Device>, symbol_size: usize) -> Self {
        let symbols = SymbolStore::temporary(device.state.clone(), symbol_size);
        Self {
            symbols: symbols.advising(DiskError::in_state_folder),
            device,
            state: None,
            compared: None,
        }
    }

    /// Leaves alone the blocks that the device already has.
    pub(crate) fn comparing(self, manifest: Arc<Manifest>) -> Self {
        let compared = Some(manifest);
        Self { compared, ..self }
    }

    /// Marks a block done if the device has it, and returns whether it did.
    pub(crate) fn keep_block(&self, index: u32, scratch: &mut [u8]) -> Result<bool, DiskError> {
        let is_there = self.compared.as_ref().is_some_and(|manifest| {
            let offset = manifest.block_range(index).start;
            self.read(offset, scratch) && manifest.verify_block(index, scratch)
        });
        if is_there {
            self.mark_done(index)?;
        }
        Ok(is_there)
    }

    pub(crate) fn resumes(&self) -> bool {
        self.state.is_some()
    }

    /// Writes a block that has passed its hash, and marks it done.
    pub(crate) fn write_block(
        &self,
        index: u32,
        offset: u64,
        data: &[u8],
    ) -> Result<(), DiskError> {
        self.device.write(offset, data)?;
        self.mark_done(index)
    }

    /// The same for a block of zeros. `scratch` is as long as the block.
    pub(crate) fn write_zeros(
        &self,
        index: u32,
        offset: u64,
        scratch: &mut [u8],
    ) -> Result<(), DiskError> {
        if self.compared.is_some() && self.read(offset, scratch) && is_zeros(scratch) {
            return self.mark_done(index);
        }
        scratch.fill(0);
        self.write_block(index, offset, scratch)
    }

    /// Flushes the device. The state of older versions of the image is then of no more use.
    pub(crate) fn finish(&self) -> Result<(), DiskError> {
        self.device.close()?;
        self.state.iter().for_each(State::sweep_superseded);
        Ok(())
    }

    pub(crate) fn discard(&self) {
        self.symbols.close();
        self.state.iter().for_each(State::remove);
    }

    /// Returns whether it could. What cannot be read may yet be written.
    fn read(&self, offset: u64, bytes: &mut [u8]) -> bool {
        (self.device.with(|file| file.read_exact_at(bytes, offset))).is_ok()
    }

    fn mark_done(&self, index: u32) -> Result<(), DiskError> {
        let mark = |state: &State| state.set(Mark::Done(index), true);
        (self.state.iter().try_for_each(mark)).map_err(DiskError::in_state_folder)
    }

    fn open(header: Header, place: Arc<OnDevice>) -> Result<(Self, Resume), DiskError> {
        let (device, manifest) = (place.device.clone(), &*place.manifest);
        let mut state = State::find(Root::open(&device.state, false)?, header)?;
        prune(&state.root);
        let contents = state.contents();
        let mut resume = Resume {
            damaged: contents == Contents::Invalid,
            ..Resume::default()
        };
        // An update's logs hold its payloads too, but it does not say how large those are.
        let check_space = |state: &State, resume: &Resume| {
            Need::of_logs(state, manifest, resume, |block| manifest.block_range(block)).check(state)
        };
        if contents != Contents::Progress {
            state.remove();
            check_space(&state, &resume)?;
            state.start().inspect_err(|_| state.remove())?;
            state.set(Mark::Ready, true)?;
        }
        let symbols = SymbolStore::open(&state, Some(place.clone()))?;
        if contents == Contents::Progress {
            resume.recover(&state, manifest, &*place, &symbols)?;
            check_space(&state, &resume)?;
        }
        let path = std::path::absolute(&device.path).unwrap_or_else(|_| device.path.clone());
        state.describe(&Summary {
            device: path.into_os_string().into_vec(),
            ..Summary::new(manifest, |block| match place.of_block(block).is_empty() {
                true => BlockStorage::Log,
                false => BlockStorage::Place,
            })
        });
        let image = Self {
            symbols: symbols.advising(DiskError::in_state_folder),
            device,
            state: Some(state),
            compared: None,
        };
        Ok((image, resume))
    }
}

struct OnDevice {
    device: Arc<Device>,
    manifest: Arc<Manifest>,
}

impl Place for OnDevice {
    /// An update's symbols come before its base has been checked, and until then the device must
    /// stay as it is.
    fn of_block(&self, block: u32) -> Range<u64> {
        match self.manifest.base() {
            Some(_) => 0..0,
            None => self.manifest.block_range(block),
        }
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), DiskError> {
        self.device.with(|file| file.read_exact_at(bytes, offset))
    }

    fn write(&self, offset: u64, payloads: &[u8], unused_to: u64) -> Result<(), DiskError> {
        const PAGE: u64 = 4096;
        let last_page = (offset + payloads.len() as u64) / PAGE * PAGE;
        self.device.with(|file| {
            // To write a part of a page that is not cached, the system must first read it from the
            // disk. Writing the whole page first spares that seek.
            if last_page >= offset && last_page + PAGE <= unused_to {
                file.write_all_at(&[0; PAGE as usize], last_page)?;
            }
            file.write_all_at(payloads, offset)
        })
    }
}
