//! State of each version, as users have it on disk. These fixtures never change.

use super::*;

fn fixture(version: u32) -> BTreeMap<PathBuf, Content> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    files_in(&root.join(format!("fixtures/state-v{version}")))
}

fn files_in(folder: &Path) -> BTreeMap<PathBuf, Content> {
    let mut files = snapshot(folder);
    files.retain(|_, content| *content != Content::Folder);
    files
}

pub(super) fn site_with(version: u32) -> Site {
    let site = Site::in_memory();
    for (path, content) in fixture(version) {
        if let Content::File(bytes) = content {
            site.put(&format!("{STATE}/{}", path.display()), bytes);
        }
    }
    set_mode(site.at(STATE), 0o700);
    site
}

/// Each fixture has blocks 0 and 2 of this, and some symbols of block 1.
fn transfer() -> Transfer {
    Transfer::of([
        folder("docs"),
        file("docs/a.bin", noise(1, 1500)),
        file("b.bin", noise(2, 1000)),
    ])
}

fn symbols_of(version: u32) -> Symbols {
    if version > 1 {
        return Symbols::new(3, 17);
    }
    let rows = noise(3, 2 * (8 + SYMBOL));
    let rows = rows.chunks(8 + SYMBOL);
    Symbols {
        seeds: rows
            .clone()
            .map(|row| *row.first_chunk().unwrap())
            .collect(),
        payloads: rows.flat_map(|row| row[8..].to_vec()).collect(),
    }
}

#[track_caller]
fn assert_resumes(site: &Site, symbols: Symbols) {
    let transfer = transfer();
    let (staging, resume) = transfer.open(&site.folder());
    assert_eq!((&resume.done[..], resume.damaged), (&[0, 2][..], false));
    assert_eq!(resume.stored, [(1, symbols.seeds.len() as u32)]);
    assert_eq!(Symbols::read(&staging.symbols, 1), (symbols, vec![]));
    assert_eq!(
        list(site.at(STATE)),
        ["state", "summary", "symbols", "tree"]
    );
    assert_eq!(fs::read(site.in_state("state")).unwrap()[8], 2);
    staging.write_block(1, transfer.block(1)).unwrap();
    staging.publish(&latest()).unwrap();
    staging.discard();
    transfer.assert_exact(&site.out);
}

#[test]
fn state_is_written_as_version_2_always_was() {
    let (site, transfer) = (Site::new(), transfer());
    let (staging, _) = transfer.open(&site.folder());
    transfer.fill(&staging, &[1]).unwrap();
    symbols_of(2).write(&staging.symbols, 1, 0).unwrap();
    let mut expected = fixture(2);
    let summary = include_bytes!("../../../fixtures/summary-v2");
    expected.insert("summary".into(), Content::File(summary.into()));
    assert!(
        files_in(&site.at(STATE)) == expected,
        "the format has changed"
    );
}

#[test]
fn stored_state_of_every_version_resumes() {
    for version in [1, 2] {
        assert_resumes(&site_with(version), symbols_of(version));
    }
}

#[test]
fn a_kill_at_any_step_of_the_migration_loses_nothing() {
    for step in 0.. {
        let site = site_with(1);
        let killed = killed_at(step, || drop(transfer().open(&site.folder())));
        assert_resumes(&site, symbols_of(1));
        if !killed {
            return assert!(step > 5, "only {step} steps");
        }
    }
}

#[test]
fn the_migration_drops_damaged_records_and_the_spools_of_finished_blocks() {
    let site = site_with(1);
    fs::copy(site.in_state("spool/1"), site.in_state("spool/2")).unwrap();
    flip(site.in_state("spool/1"), 20);
    assert_resumes(&site, symbols_of(1).part(1..2));
}
