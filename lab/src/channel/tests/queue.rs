//! Duplicates, the limit and the rate, as the kernel's queue treats them.

use super::*;

/// The shares of packets that arrive never, once and twice.
fn shares_by_copies(text: &str) -> [f64; 3] {
    let mut copies = vec![0; 40_000];
    for (_, number) in arrivals(text, 40_000, MS) {
        copies[number as usize] += 1;
    }
    [0, 1, 2].map(|times| copies.iter().filter(|&&it| it == times).count() as f64 / 40_000.0)
}

#[test]
fn loss_never_takes_both_copies_of_a_duplicate() {
    let [never, _, twice] = shares_by_copies("duplicate 100% loss 30%");
    assert_eq!(never, 0.0);
    assert_near(twice, 0.7 * 0.7);
    assert_eq!(shares_by_copies("duplicate 100% loss 100%"), [0., 1., 0.]);
    assert_near(shares_by_copies("duplicate 50% loss 30%")[0], 0.5 * 0.3);
}

#[test]
fn a_packet_and_its_duplicate_pass_the_limit_together() {
    let got = arrivals("delay 1s limit 5 duplicate 100%", 10, MS);
    let numbers: Vec<u32> = got.iter().map(|arrival| arrival.1).collect();
    assert_eq!(numbers, [0, 0, 1, 1, 2, 2]);
}

#[test]
fn a_reordered_packet_skips_the_rate_but_not_the_limit() {
    let text = "delay 50ms rate 1mbit reorder 100% gap 2 limit 2";
    let got = arrivals(text, 6, Duration::ZERO);
    assert_eq!(got, [(Duration::ZERO, 1), (MS * 51, 0), (MS * 52, 2)]);
}

#[test]
fn the_counts_add_up_to_what_arrives() {
    let text = "duplicate 40% loss 20% delay 30ms 10ms reorder 5% limit 25";
    let mut link = Link::new(&parse(text), 4);
    for number in 0..5000 {
        link.push(MS * number, 83, || ());
    }
    let arrived = std::iter::from_fn(|| link.pop(Duration::MAX)).count() as u64;
    let it = link.counts();
    assert!(it.duplicated > 0 && it.lost > 0 && it.overflowed > 0);
    assert_eq!(it.pushed + it.duplicated - it.lost - it.overflowed, arrived);
}

/// Pushes 100 Mbit/s of full packets with their own times, and after each pops at `lead` later.
fn with_pops_ahead(text: &str, lead: Duration) -> (Vec<(u32, Duration)>, Counts) {
    let mut link = Link::new(&parse(text), 5);
    let mut got = Vec::new();
    let mut pop_all = |link: &mut Link<u32>, now| {
        while let Some(due) = link.next_due()
            && let Some((number, _)) = link.pop(now)
        {
            got.push((number, due));
        }
    };
    for number in 0..5000 {
        let now = Duration::from_micros(121) * number;
        link.push(now, 1472, || number);
        pop_all(&mut link, now + lead);
    }
    pop_all(&mut link, Duration::MAX);
    got.sort();
    (got, link.counts())
}

#[test]
fn a_pop_dated_after_later_pushes_changes_neither_drops_nor_times() {
    for (text, overflows) in [
        ("rate 1gbit limit 50", false),
        ("rate 50mbit limit 20", true),
        ("delay 5ms limit 20", true),
        (
            "delay 3ms 2ms rate 120mbit duplicate 30% reorder 5% limit 40",
            true,
        ),
    ] {
        let punctual = with_pops_ahead(text, Duration::ZERO);
        assert_eq!(punctual.1.overflowed > 0, overflows, "{text}");
        assert!(with_pops_ahead(text, MS * 10) == punctual, "{text}");
    }
}
