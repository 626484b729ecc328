//! Loop devices, which only root can make.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::{Scene, skip};

pub(crate) const DIRT: u8 = 0xa5;

/// A loop device that is full of [`DIRT`].
pub(crate) struct Disk {
    pub(crate) path: String,
    pub(crate) backing: PathBuf,
}

impl Disk {
    pub(crate) fn new(scene: &Scene, name: &str, len: usize) -> Option<Self> {
        scene.write(name, vec![DIRT; len.next_multiple_of(4096)]);
        Self::attach(scene.path(name), &[])
    }

    pub(crate) fn attach(backing: PathBuf, options: &[&str]) -> Option<Self> {
        let mut losetup = Command::new("losetup");
        let made = losetup
            .args(["--find", "--show"])
            .args(options)
            .arg(&backing)
            .output();
        let Some(made) = made.ok().filter(|made| made.status.success()) else {
            skip("losetup, and the right to make a loop device");
            return None;
        };
        let path = String::from_utf8(made.stdout).unwrap().trim().to_owned();
        Some(Self { path, backing })
    }

    pub(crate) fn flags(&self) -> String {
        format!("--device {} --overwrite --state state", self.path)
    }

    /// It reads the backing file, which has only what was flushed.
    #[track_caller]
    pub(crate) fn assert_holds(&self, image: &[u8]) {
        let all = fs::read(&self.backing).unwrap();
        let (front, rest) = all.split_at(image.len());
        assert!(front == image && rest.iter().all(|&byte| byte == DIRT));
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        drop(
            Command::new("losetup")
                .args(["--detach", &self.path])
                .status(),
        );
    }
}
