//! What to receive, and where to put it.

use std::ffi::{OsStr, c_char, c_int, c_void};
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::FromRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ripplecast_receiver::{self as rust, PublicKey, SharedKey, escape, parse_group};

use crate::boundary::{attempt, bytes, free, given, text};
use crate::callbacks::{Accept, AcceptFn, CloseFn, Gate, OpenFn, Sinks, User, WriteFn};
use crate::error::{Code, Failure};

/// Settings for receivers. A call that fails leaves them as they were.
#[derive(Default)]
pub struct Builder {
    /// Kept as steps, so that one builder can start many receivers.
    steps: Vec<Box<dyn Fn(rust::Builder) -> rust::Builder + Send + Sync>>,
    target: Target,
    accept: Option<Accept>,
}

/// The defaults: one transfer from the default group on every interface, into memory, with no keys
/// and no timeout.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_new() -> Box<Builder> {
    Box::default()
}

/// Frees a builder. Receivers that it started go on.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_free(builder: Option<Box<Builder>>) {
    free(builder);
}

/// Receives into this folder, which is made if it is missing. A file gets its name only when it is
/// whole, verified and synced, and a transfer that is cut short resumes in a later run.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_folder(
    builder: Option<&mut Builder>,
    path: *const c_char,
) -> Code {
    set_target(builder, || {
        // SAFETY: the header asks for a C string.
        match unsafe { bytes(path, "path") }? {
            [] => Err(Code::Invalid.because("`path` is empty; use \".\" for this folder")),
            path => Ok(Target::Folder(OsStr::from_bytes(path).into())),
        }
    })
}

/// Writes one stream, or one transfer of a single file, straight onto a block device. That destroys
/// what is there, so it needs ripplecast_builder_overwrite(). Starting fails if the device is
/// mounted or in use. A file that is cut short resumes in a later run, from state in the folder
/// `state`, or in the system's temporary folder if that is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_device(
    builder: Option<&mut Builder>,
    path: *const c_char,
    state: *const c_char,
) -> Code {
    set_target(builder, || {
        let path_of = |text: *const c_char, name| {
            // SAFETY: the header asks for C strings.
            match unsafe { bytes(text, name) }? {
                [] => Err(Code::Invalid.because(format!("`{name}` is empty"))),
                path => Ok(PathBuf::from(OsStr::from_bytes(path))),
            }
        };
        let state = (!state.is_null()).then(|| path_of(state, "state"));
        Ok(Target::Device(path_of(path, "path")?, state.transpose()?))
    })
}

/// Receives into memory, for ripplecast_event_data(), and touches no disk. A transfer may take half
/// of the memory limit, and a larger one is refused.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_in_memory(builder: Option<&mut Builder>) -> Code {
    set_target(builder, || Ok(Target::Memory))
}

/// Writes one stream, or one transfer of a single file, to a blocking descriptor, in order and
/// verified block by block. ripplecast_receiver_start() duplicates it, so you may close yours after
/// that. As with write(), a pipe with no reader raises SIGPIPE unless you ignore that signal.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_descriptor(builder: Option<&mut Builder>, fd: c_int) -> Code {
    set_target(builder, || duplicate(fd).map(|_| Target::Descriptor(fd)))
}

/// Receives each transfer through callbacks. They may be slow: what waits for them is kept in the
/// system's temporary folder. Without `in_order`, blocks come as they are decoded, which is faster.
///
/// If `open` is NULL, `user` serves as every transfer's sink. `close` may be NULL too.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_sink(
    builder: Option<&mut Builder>,
    open: OpenFn,
    write: WriteFn,
    close: CloseFn,
    in_order: bool,
    user: *mut c_void,
) -> Code {
    set_target(builder, || {
        Ok(Target::Sinks(Sinks {
            open,
            write: given(write, "write")?,
            close,
            in_order,
            user: User(user),
        }))
    })
}

/// Takes only transfers for which `accept` returns true.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_accept(
    builder: Option<&mut Builder>,
    accept: AcceptFn,
    user: *mut c_void,
) -> Code {
    attempt(|| {
        given(builder, "builder")?.accept = Some(Accept {
            call: given(accept, "accept")?,
            user: User(user),
        });
        Ok(())
    })
}

/// Whether a different file in the folder may be replaced, or a device written.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_overwrite(builder: Option<&mut Builder>, on: bool) -> Code {
    set(builder, rust::Builder::overwrite, || Ok(on))
}

/// An old copy of what will be sent: a file, a block device or a folder. It is only read. Blocks that
/// it has are not asked for, and an update looks there first for the files that it refers to.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_base(
    builder: Option<&mut Builder>,
    path: *const c_char,
) -> Code {
    set(builder, rust::Builder::base, || {
        // SAFETY: the header asks for a C string.
        match unsafe { bytes(path, "path") }? {
            [] => Err(Code::Invalid.because("`path` is empty")),
            path => Ok(PathBuf::from(OsStr::from_bytes(path))),
        }
    })
}

/// Whether a folder gets the links that may lead outside it. By default they are left out. The
/// receiver never follows a link, but other programs will, so use this only with trusted senders.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_unsafe_links(builder: Option<&mut Builder>, on: bool) -> Code {
    set(builder, rust::Builder::unsafe_links, || Ok(on))
}

/// The multicast group, or a unicast address of this host: "239.255.77.77:7677", "[ff15::77]:7677".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_group(
    builder: Option<&mut Builder>,
    group: *const c_char,
) -> Code {
    set(builder, rust::Builder::group, || {
        // SAFETY: the header asks for a C string.
        let group = unsafe { text(group, "group") }?;
        parse_group(&group).map_err(|error| Code::Invalid.because(error))
    })
}

/// Listens on this interface, by name or address, and on any other that is given the same way.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_interface(
    builder: Option<&mut Builder>,
    name: *const c_char,
) -> Code {
    // SAFETY: the header asks for a C string.
    let name = || unsafe { text(name, "name") };
    set(builder, rust::Builder::interface, name)
}

/// Subscribes to a sender or relay that listens at `HOST:PORT`, where multicast does not reach. Call
/// it again for each mirror, up to 16. A bad address fails when the receiver starts.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_subscribe(
    builder: Option<&mut Builder>,
    from: *const c_char,
) -> Code {
    // SAFETY: the header asks for a C string.
    let from = || unsafe { text(from, "from") };
    set(builder, rust::Builder::subscribe, from)
}

/// Takes packets from this IP address alone, with a source-specific join.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_source(
    builder: Option<&mut Builder>,
    address: *const c_char,
) -> Code {
    set(builder, rust::Builder::source, || {
        // SAFETY: the header asks for a C string.
        let address = unsafe { text(address, "address") }?;
        address.parse::<IpAddr>().map_err(|_| {
            Code::Invalid.because(format!("bad source {address:?}; give an IP address"))
        })
    })
}

/// Takes only transfers with a top-level name that equals `pattern` or matches it as a glob, or
/// matches another that is given the same way.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_name(
    builder: Option<&mut Builder>,
    pattern: *const c_char,
) -> Code {
    // SAFETY: the header asks for a C string.
    let pattern = || unsafe { text(pattern, "pattern") };
    set(builder, rust::Builder::name, pattern)
}

/// Whether to go on after the first transfer, taking each once. It cannot with a descriptor
/// or a device.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_follow(builder: Option<&mut Builder>, on: bool) -> Code {
    set(builder, rust::Builder::follow, || Ok(on))
}

/// Ends the receiver with an error after this many milliseconds without progress.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_timeout(builder: Option<&mut Builder>, ms: i64) -> Code {
    set(builder, rust::Builder::timeout, || match ms {
        1.. => Ok(Duration::from_millis(ms.unsigned_abs())),
        crate::RIPPLECAST_FOREVER => Ok(Duration::MAX),
        _ => Err(Code::Invalid.because("`ms` must be above 0, or RIPPLECAST_FOREVER")),
    })
}

/// Refuses a transfer of more bytes than this, and ends a stream that grows past it.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_max_size(builder: Option<&mut Builder>, bytes: u64) -> Code {
    set(builder, rust::Builder::max_size, || Ok(bytes))
}

/// The most memory to use, from 16 MiB: by default 1 GiB, or half of what is free. A file takes
/// under 64 MiB whatever the limit, unless it is received into memory.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_memory(builder: Option<&mut Builder>, bytes: usize) -> Code {
    set(builder, rust::Builder::memory, || Ok(bytes))
}

/// Takes only packets that were encrypted with this key, which is the text of a file from
/// `ripplecast keygen --shared`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_key(
    builder: Option<&mut Builder>,
    key: *const c_char,
) -> Code {
    set(builder, rust::Builder::key, || {
        // SAFETY: the header asks for a C string.
        SharedKey::parse(unsafe { bytes(key, "key") }?).map_err(|error| Code::Key.because(error))
    })
}

/// Like ripplecast_builder_key(), but reads the file, at once.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_key_file(
    builder: Option<&mut Builder>,
    path: *const c_char,
) -> Code {
    set(builder, rust::Builder::key, || {
        // SAFETY: the header asks for a C string.
        read_keys(unsafe { bytes(path, "path") }?, SharedKey::parse)
    })
}

/// Takes only transfers that one of these keys has signed, or another that is given the same way.
/// `keys` is the text of one or more .pub files from `ripplecast keygen --signing`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_trust(
    builder: Option<&mut Builder>,
    keys: *const c_char,
) -> Code {
    set(builder, trust_all, || {
        // SAFETY: the header asks for a C string.
        let keys = unsafe { bytes(keys, "keys") }?;
        PublicKey::parse_all(keys).map_err(|error| Code::Key.because(error))
    })
}

/// Like ripplecast_builder_trust(), but reads the file, at once.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_trust_file(
    builder: Option<&mut Builder>,
    path: *const c_char,
) -> Code {
    set(builder, trust_all, || {
        // SAFETY: the header asks for a C string.
        read_keys(unsafe { bytes(path, "path") }?, PublicKey::parse_all)
    })
}

/// Whether to send nothing, even to a sender that asks for reports.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_silent(builder: Option<&mut Builder>, on: bool) -> Code {
    set(builder, rust::Builder::silent, || Ok(on))
}

/// What senders show this receiver as. By default the host's name.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_builder_label(
    builder: Option<&mut Builder>,
    label: *const c_char,
) -> Code {
    // SAFETY: the header asks for a C string.
    let label = || unsafe { text(label, "label") };
    set(builder, rust::Builder::label, label)
}

/// Whether the decoder may inactivate columns when its ripple runs dry, as it does by default.
/// Peeling alone needs a few percent more packets.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_inactivation(builder: Option<&mut Builder>, on: bool) -> Code {
    set(builder, rust::Builder::inactivation, || Ok(on))
}

/// Whether the receiver's threads may change their own priority, as they do by default.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_thread_priorities(
    builder: Option<&mut Builder>,
    adjust: bool,
) -> Code {
    set(builder, rust::Builder::thread_priorities, || Ok(adjust))
}

/// Receives nothing, and only keeps ripplecast_receiver_status() up to date.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_builder_observe(builder: Option<&mut Builder>) -> Code {
    set(builder, |builder, ()| builder.observe(), || Ok(()))
}

#[derive(Default)]
enum Target {
    #[default]
    Memory,
    Folder(PathBuf),
    /// The device, and the folder for its state.
    Device(PathBuf, Option<PathBuf>),
    Descriptor(c_int),
    Sinks(Sinks),
}

impl Builder {
    pub(crate) fn to_rust(&self, gate: &Arc<Gate>) -> Result<rust::Builder, Failure> {
        let steps = self.steps.iter();
        let mut builder = steps.fold(rust::Builder::new(), |builder, step| step(builder));
        if let Some(accept) = self.accept {
            let gate = gate.clone();
            builder = builder.accept(move |offer| accept.ask(&gate, offer));
        }
        Ok(match &self.target {
            Target::Memory => builder.in_memory(),
            Target::Folder(path) => builder.folder(path),
            Target::Device(path, state) => state
                .iter()
                .fold(builder.device(path), rust::Builder::state),
            Target::Descriptor(fd) => builder.writer(duplicate(*fd)?),
            Target::Sinks(sinks) => {
                let (sinks, gate) = (*sinks, gate.clone());
                builder.sink(move |offer| sinks.open(&gate, offer))
            }
        })
    }
}

fn set<T: Clone + Send + Sync + 'static>(
    builder: Option<&mut Builder>,
    setter: fn(rust::Builder, T) -> rust::Builder,
    parse: impl FnOnce() -> Result<T, Failure>,
) -> Code {
    attempt(|| {
        let (steps, value) = (&mut given(builder, "builder")?.steps, parse()?);
        steps.push(Box::new(move |builder| setter(builder, value.clone())));
        Ok(())
    })
}

fn set_target(
    builder: Option<&mut Builder>,
    target: impl FnOnce() -> Result<Target, Failure>,
) -> Code {
    attempt(|| {
        let builder = given(builder, "builder")?;
        builder.target = target()?;
        Ok(())
    })
}

fn trust_all(builder: rust::Builder, keys: Vec<PublicKey>) -> rust::Builder {
    keys.into_iter().fold(builder, rust::Builder::trust)
}

/// Far more than any trust file, and little enough that naming an image or a device does no harm.
const MAX_KEY_FILE: u64 = 4 << 20;

fn read_keys<T, E: Display>(path: &[u8], parse: fn(&[u8]) -> Result<T, E>) -> Result<T, Failure> {
    let failed =
        |cause: &dyn Display| Code::Key.because(format!("cannot use {}: {cause}", escape(path)));
    let mut contents = Vec::new();
    File::open(OsStr::from_bytes(path))
        .and_then(|file| file.take(MAX_KEY_FILE + 1).read_to_end(&mut contents))
        .map_err(|error| failed(&error))?;
    if contents.len() as u64 > MAX_KEY_FILE {
        return Err(failed(&"it is too large to be a key file"));
    }
    parse(&contents).map_err(|error| failed(&error))
}

fn duplicate(fd: c_int) -> Result<File, Failure> {
    // SAFETY: the call touches no memory, and the kernel checks the number.
    let copy = unsafe { libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 3) };
    if copy < 0 {
        let error = io::Error::last_os_error();
        return Err(Code::Invalid.because(format!("cannot use descriptor {fd}: {error}")));
    }
    // SAFETY: it is open, and nothing else knows of it.
    Ok(unsafe { File::from_raw_fd(copy) })
}
