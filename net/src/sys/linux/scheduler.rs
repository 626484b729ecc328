//! Scheduling hints. On Linux each of these calls acts on the calling thread alone.

/// From Linux 6.12, a waking thread with a shorter slice than the running one goes first. The
/// default slice is 0.7 ms or more.
const URGENT_SLICE_NS: u64 = 300_000;
/// The default lets a sleep run 50 µs over.
const URGENT_SLACK_NS: libc::c_ulong = 1_000;
/// A tenth of a normal thread's share. Coding then cannot make a socket overflow, and a busy host
/// slows the work and does not stop it.
const BACKGROUND_NICE: i32 = 10;

pub(crate) fn urgent() {
    adjust(|attributes| {
        attributes.sched_runtime = URGENT_SLICE_NS;
        // Workers and commands that this thread starts are not urgent.
        attributes.sched_flags |= libc::SCHED_FLAG_RESET_ON_FORK as u64;
    });
    // SAFETY: this option takes a number and touches no memory.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, URGENT_SLACK_NS) };
}

pub(crate) fn background() {
    adjust(|attributes| {
        attributes.sched_nice = (attributes.sched_nice + BACKGROUND_NICE).min(19);
    });
}

/// Changes the thread's attributes, unless the operator has chosen a policy for it.
fn adjust(change: impl FnOnce(&mut libc::sched_attr)) {
    // SAFETY: all zeros is valid for this C structure.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    let size = size_of_val(&attributes);
    // SAFETY: the kernel writes at most `size` bytes.
    let read = unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) };
    if read == 0 && attributes.sched_policy == libc::SCHED_OTHER as u32 {
        change(&mut attributes);
        // SAFETY: the kernel reads as many bytes as it has just written into the size field.
        unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
    }
}
