//! The exported functions, called as C calls them. No packet leaves the loopback interface.

mod arguments;
mod callbacks;
mod header;
mod receiving;
mod updates;

use std::ffi::{CStr, CString, c_char};
use std::mem::MaybeUninit;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use ripplecast_sender::{self as sender, Rate};

use crate::boundary::ripplecast_last_error;
use crate::builder::*;
use crate::error::*;
use crate::event::*;
use crate::receiver::*;

/// Long enough for a very busy machine. No passing test waits this long.
const PATIENCE_MS: i64 = 120_000;

/// A builder and a sender on a group of their own.
fn pair() -> (Box<Builder>, impl Fn() -> sender::Builder) {
    static PORT: AtomicU16 = AtomicU16::new(19_000);
    let [.., high, low] = std::process::id().to_be_bytes();
    let port = PORT.fetch_add(1, Ordering::Relaxed);
    let group = SocketAddr::from((Ipv4Addr::new(239, 195, high, low), port));
    let mut builder = ripplecast_builder_new();
    ok(set(
        &mut builder,
        ripplecast_builder_group,
        group.to_string(),
    ));
    ok(set(&mut builder, ripplecast_builder_interface, "127.0.0.1"));
    let sender = move || {
        let sender = sender::Builder::new().group(group).interface("127.0.0.1");
        sender.threads(1).rate(Rate::Fixed(20_000_000))
    };
    (builder, sender)
}

type StringSetter = unsafe extern "C" fn(Option<&mut Builder>, *const c_char) -> Code;

fn set(builder: &mut Builder, setter: StringSetter, value: impl Into<Vec<u8>>) -> Code {
    let value = CString::new(value).unwrap();
    // SAFETY: it is a C string.
    unsafe { setter(Some(builder), value.as_ptr()) }
}

#[track_caller]
fn ok(code: Code) {
    assert_eq!(code, Code::Ok, "{}", message());
}

fn message() -> String {
    string(ripplecast_last_error()).unwrap()
}

fn string(pointer: *const c_char) -> Option<String> {
    // SAFETY: the tests pass only what the library returned, while its owner lives.
    let string = (!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) })?;
    Some(string.to_str().unwrap().into())
}

/// Calls a function that hands over an object, and checks that it stores null when it fails.
fn take<T>(call: impl FnOnce(Option<&mut MaybeUninit<*mut T>>) -> Code) -> Result<Box<T>, Code> {
    let mut out = MaybeUninit::new(std::ptr::dangling_mut());
    let code = call(Some(&mut out));
    // SAFETY: it was initialised above.
    let pointer = unsafe { out.assume_init() };
    assert_eq!(pointer.is_null(), code != Code::Ok);
    match code {
        // SAFETY: the library made it from a box.
        Code::Ok => Ok(unsafe { Box::from_raw(pointer) }),
        code => Err(code),
    }
}

fn start(builder: &Builder) -> Box<Receiver> {
    take(|out| ripplecast_receiver_start(Some(builder), out)).unwrap()
}

fn free(receiver: Box<Receiver>) {
    // SAFETY: the library made it, and it is not used again.
    unsafe { ripplecast_receiver_free(Box::into_raw(receiver)) };
}

fn receive(receiver: &Receiver) -> Result<Box<Event>, Code> {
    take(|out| ripplecast_receiver_receive(Some(receiver), PATIENCE_MS, out))
}

fn wait_for(receiver: &Receiver, kind: EventKind) -> Box<Event> {
    loop {
        let event = take(|out| ripplecast_receiver_next(Some(receiver), PATIENCE_MS, out)).unwrap();
        if ripplecast_event_type(Some(&event)) == kind {
            return event;
        }
    }
}

fn data(event: &Event) -> &[u8] {
    let mut size = MaybeUninit::uninit();
    let pointer = ripplecast_event_data(Some(event), Some(&mut size));
    assert!(!pointer.is_null());
    // SAFETY: the library stored the size, and the bytes last as long as the event.
    unsafe { std::slice::from_raw_parts(pointer, size.assume_init()) }
}

fn until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_millis(PATIENCE_MS as u64);
    while !condition() {
        assert!(Instant::now() < deadline, "took too long");
        std::thread::sleep(Duration::from_millis(5));
    }
}
