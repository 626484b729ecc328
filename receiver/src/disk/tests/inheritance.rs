//! What arrives gets the group and the default ACL of the folder that it lands in.

use rustix::fs::{Gid, Uid, XattrFlags};

use super::*;

const NOBODY: u32 = 65534;
const TEAM: u32 = 4001;
const OTHER_TEAM: u32 = 4002;

#[derive(Debug, Clone, Copy, PartialEq)]
enum User {
    Root,
    Member,
    Outsider,
}

impl User {
    fn run(self, work: impl FnOnce() + Send) {
        let teams = [TEAM, OTHER_TEAM].map(Gid::from_raw);
        let run = || {
            // On Linux the user is a property of the thread.
            if self != User::Root {
                let (user, group) = (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
                let groups = if self == User::Member {
                    &teams[..]
                } else {
                    &[]
                };
                rustix::thread::set_thread_groups(groups).unwrap();
                rustix::thread::set_thread_res_gid(group, group, group).unwrap();
                rustix::thread::set_thread_res_uid(user, user, user).unwrap();
            }
            work();
        };
        std::thread::scope(|scope| scope.spawn(run).join().unwrap());
    }
}

/// Runs `test` as each user, in an output folder that passes on the group `TEAM`, and that holds
/// `other`, which passes on `OTHER_TEAM`, and `plain`, which passes on none.
fn in_team_folders(test: impl Fn(&Site) + Sync) {
    for user in [User::Root, User::Member, User::Outsider] {
        let site = Site::in_memory();
        set_mode(&site.root, 0o755);
        for (path, group, mode) in [
            ("", TEAM, 0o2775),
            ("other", OTHER_TEAM, 0o3775),
            ("plain", TEAM, 0o775),
        ] {
            fs::create_dir_all(site.at(path)).unwrap();
            if std::os::unix::fs::chown(site.at(path), Some(NOBODY), Some(group)).is_err() {
                return skip("no right to give a folder to another user");
            }
            set_mode(site.at(path), mode);
        }
        user.run(|| test(&site));
    }
}

fn group_and_special_bits(site: &Site, path: &str) -> (u32, u32) {
    let found = fs::symlink_metadata(site.at(path)).unwrap();
    (found.gid(), found.mode() & 0o7000)
}

/// The same things in the output folder, in `other` and in `plain`.
fn into_each_folder() -> Transfer {
    // A mode that this umask lets through, as a user outside the group cannot change it later.
    let probe = Site::new();
    let mode = fs::metadata(&probe.out).unwrap().mode() & 0o777;
    let items = ["", "other/", "plain/"].map(|parent| {
        [
            with(0o640, 1, file(format!("{parent}f"), "f")),
            link(&format!("{parent}link"), "f"),
            with(mode, 2, folder(format!("{parent}new"))),
            with(0o640, 3, file(format!("{parent}new/f"), "f")),
        ]
    });
    let merged = ["other", "plain"].map(|name| with(0o755, 4, folder(name)));
    Transfer::of(merged.into_iter().chain(items.into_iter().flatten()))
}

#[test]
fn everything_gets_the_group_that_its_folder_passes_on() {
    for (overwrite, resumed) in [(false, false), (true, false), (false, true)] {
        in_team_folders(|site| {
            let (out, transfer) = (Folder::open(&site.out, overwrite), into_each_folder());
            let out = out.unwrap();
            if resumed {
                drop(transfer.open(&out));
            }
            transfer.receive(&out).unwrap();
            transfer.assert_content(&site.out);
            let own = rustix::process::getegid().as_raw();
            for (parent, group, bit) in [
                ("", TEAM, 0o2000),
                ("other/", OTHER_TEAM, 0o2000),
                ("plain/", own, 0),
            ] {
                for (name, bits) in [("f", 0), ("link", 0), ("new", bit), ("new/f", 0)] {
                    let path = format!("{parent}{name}");
                    assert_eq!(group_and_special_bits(site, &path), (group, bits), "{path}");
                }
            }
            assert_eq!(group_and_special_bits(site, "other"), (OTHER_TEAM, 0o3000));
        });
    }
}

#[test]
fn a_pipe_gets_the_group_of_the_output_folder() {
    in_team_folders(|site| {
        let stream = site.folder().stage_stream(ID, b"pipe", SYMBOL).unwrap();
        stream.publish(&latest()).unwrap();
        assert_eq!(group_and_special_bits(site, "pipe"), (TEAM, 0));
    });
}

#[test]
fn a_read_only_folder_keeps_its_bit_when_it_is_added_to() {
    in_team_folders(|site| {
        let top = with(0o555, 1, folder("d"));
        let is_outsider = rustix::process::getegid().as_raw() == NOBODY
            && rustix::process::getgroups().unwrap().is_empty();
        for name in ["d/first", "d/second"] {
            let transfer = Transfer::of([top.clone(), file(name, "f")]);
            transfer.receive(&site.folder()).unwrap();
            // The system lets nobody outside the group keep the bit through a `chmod`.
            let bit = if is_outsider { 0 } else { 0o2000 };
            assert_eq!(group_and_special_bits(site, "d"), (TEAM, bit));
        }
    });
}

/// An ACL in the kernel's form that lets `user` read.
fn acl_for(user: u32) -> Vec<u8> {
    // The tags of the owner, a named user, the group, the mask and the others.
    let entries = [(1u16, !0), (2, user), (4, !0), (16, !0), (32, !0)].map(|(tag, id)| {
        let rights: u16 = if tag == 1 { 7 } else { 5 };
        [
            &tag.to_le_bytes()[..],
            &rights.to_le_bytes(),
            &id.to_le_bytes(),
        ]
        .concat()
    });
    [2u32.to_le_bytes().to_vec(), entries.concat()].concat()
}

#[test]
fn everything_gets_the_default_acl_of_its_folder() {
    const DEFAULT: &str = "system.posix_acl_default";
    let site = Site::new();
    for name in ["other", "plain"] {
        fs::create_dir(site.at(name)).unwrap();
    }
    for (path, user) in [("", 5001), ("other", 5002)] {
        let flags = XattrFlags::empty();
        if rustix::fs::setxattr(site.at(path), DEFAULT, &acl_for(user), flags).is_err() {
            return skip("the temporary folder takes no ACL");
        }
    }
    into_each_folder().receive(&site.folder()).unwrap();
    let named_user = |path: String, kind| {
        let mut acl = [0; 64];
        rustix::fs::getxattr(site.at(&path), kind, &mut acl).ok()?;
        Some(u32::from_le_bytes(*acl[16..].first_chunk()?))
    };
    for (parent, user) in [("", Some(5001)), ("other/", Some(5002)), ("plain/", None)] {
        for name in ["f", "new", "new/f"] {
            let found = named_user(format!("{parent}{name}"), "system.posix_acl_access");
            assert_eq!(found, user, "{parent}{name}");
        }
        assert_eq!(named_user(format!("{parent}new"), DEFAULT), user);
    }
}
