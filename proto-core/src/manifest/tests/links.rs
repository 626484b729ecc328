use super::*;

/// Whether a link, added to a fixed tree, resolves inside the transfer.
fn stays_inside(path: &str, target: &str) -> bool {
    let manifest = without_data(vec![
        Entry::link("alias", "top/a"),
        Entry::folder("top"),
        Entry::folder("top/a"),
        Entry::folder("top/a/b"),
        empty_file("top/file"),
        empty_file("other"),
        Entry::link("top/a/b/up", "../.."),
        Entry::link("top/down", "a/b"),
        Entry::link("top/out", ".."),
        Entry::link("top/etc", "/etc"),
        Entry::link(path, target),
    ]);
    let manifest = manifest.unwrap();
    manifest.link_stays_inside(manifest.entries().len() - 1)
}

#[test]
fn links_within_the_tree_stay() {
    for (path, target) in [
        ("top/l", "file"),
        ("top/l", "."),
        ("top/l", "./a//b/"),
        ("top/l", "dangling/further"),
        ("top/l", "../other"),
        ("top/l", "../alias/b"),
        ("top/l", "a/b/up/file"),
        // Read as text this target leaves the tree, but the link in it leads two levels down.
        ("top/l", "down/../../file"),
        ("top/a/b/l", "../../file"),
        ("l", "top/file"),
    ] {
        assert!(stays_inside(path, target), "{path} -> {target}");
    }
}

#[test]
fn links_that_leave_or_cannot_be_followed_do_not() {
    for (path, target) in [
        ("top/l", "/top/file"),
        ("top/l", ".."),
        ("top/l", "../../top/file"),
        ("top/l", "../stranger"),
        ("top/l", "../.ripplecast"),
        ("top/l", "etc/passwd"),
        ("top/l", "out/top/file"),
        // Read as text these targets stay inside, but the link in them leads up first.
        ("top/l", "a/b/up/../stranger"),
        ("top/l", "a/b/UP/../stranger"),
        ("top/l", "file/../file"),
        ("top/l", "l"),
        ("l", "."),
        ("l", "stranger"),
    ] {
        assert!(!stays_inside(path, target), "{path} -> {target}");
    }
    assert!(!stays_inside("top/l", &"a/../".repeat(800)));
}

#[test]
fn a_chain_ends_where_the_kernel_gives_up() {
    let links = (1..=41).map(|i| Entry::link(i.to_string(), (i - 1).to_string()));
    let manifest = without_data([empty_file("0")].into_iter().chain(links).collect()).unwrap();
    let inside = (0..50).filter(|&index| manifest.link_stays_inside(index));
    assert!(inside.eq(1..=40));
}
