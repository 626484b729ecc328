//! The points between two changes on disk, where tests stop the work or race it.

#[cfg(test)]
thread_local! {
    pub(super) static HOOK: std::cell::Cell<Option<Box<dyn FnMut()>>> = Default::default();
}

pub(super) fn checkpoint() {
    // The hook is taken out while it runs, so that it can itself receive.
    #[cfg(test)]
    if let Some(mut hook) = HOOK.take() {
        hook();
        HOOK.set(Some(hook));
    }
}
