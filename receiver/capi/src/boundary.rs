//! What every call does on its way in and out: check pointers, catch panics, keep the message.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::RIPPLECAST_UNKNOWN_SIZE;
use crate::error::{Code, Failure};

/// Runs the body of a function that returns a code.
pub(crate) fn attempt(body: impl FnOnce() -> Result<(), Failure>) -> Code {
    let outcome = catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied());
        let text = text.unwrap_or("no message");
        Err(Code::Internal.because(format!("a bug in libripplecast: {text}")))
    });
    let Err(failure) = outcome else {
        return Code::Ok;
    };
    // The slot is gone only while the thread exits.
    let _ = LAST_ERROR.try_with(|last| last.replace(failure.message));
    failure.code
}

/// Runs the body of a function that returns a value, which is null or zero if it fails.
pub(crate) fn value<T: Default>(body: impl FnOnce() -> Result<T, Failure>) -> T {
    let mut value = T::default();
    attempt(|| body().map(|made| value = made));
    value
}

/// Runs the body of a function that hands over a new object, and stores null if it fails.
pub(crate) fn produce<T>(
    out: Option<&mut MaybeUninit<*mut T>>,
    name: &str,
    body: impl FnOnce() -> Result<T, Failure>,
) -> Code {
    attempt(|| {
        let out = given(out, name)?.write(std::ptr::null_mut());
        *out = Box::into_raw(Box::new(body()?));
        Ok(())
    })
}

pub(crate) fn free<T>(object: Option<Box<T>>) {
    attempt(|| {
        drop(object);
        Ok(())
    });
}

pub(crate) fn given<T>(pointer: Option<T>, name: &str) -> Result<T, Failure> {
    pointer.ok_or_else(|| Code::Invalid.because(format!("`{name}` must not be NULL")))
}

pub(crate) fn nth<T>(items: &[T], index: usize) -> Result<&T, Failure> {
    items.get(index).ok_or_else(|| {
        let count = items.len();
        Code::Invalid.because(format!("index {index} is out of range: there are {count}"))
    })
}

/// # Safety
/// `pointer` is null, or a C string that lasts for `'a`.
pub(crate) unsafe fn bytes<'a>(pointer: *const c_char, name: &str) -> Result<&'a [u8], Failure> {
    let pointer = given((!pointer.is_null()).then_some(pointer), name)?;
    // SAFETY: it is not null, and the caller vouches for the rest.
    Ok(unsafe { CStr::from_ptr(pointer) }.to_bytes())
}

/// # Safety
/// As for [`bytes`].
pub(crate) unsafe fn text(pointer: *const c_char, name: &str) -> Result<String, Failure> {
    // SAFETY: the caller's promise is the same.
    let bytes = unsafe { bytes(pointer, name) }?;
    String::from_utf8(bytes.to_vec())
        .map_err(|_| Code::Invalid.because(format!("`{name}` must be UTF-8")))
}

pub(crate) fn or_null(string: Option<&CString>) -> *const c_char {
    string.map_or(std::ptr::null(), |string| string.as_ptr())
}

pub(crate) fn c_size(size: Option<u64>) -> i64 {
    size.map_or(RIPPLECAST_UNKNOWN_SIZE, |size| {
        size.try_into().unwrap_or(i64::MAX)
    })
}

/// Why the last call that failed on this thread did, in UTF-8 that is safe to print. It is never
/// NULL, and lasts until another call fails on this thread.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_last_error() -> *const c_char {
    LAST_ERROR
        .try_with(|last| last.borrow().as_ptr())
        .unwrap_or(c"".as_ptr())
}

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}
