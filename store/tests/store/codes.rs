//! The constructions, by enumerating erasure patterns.

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use ripplecast_store::{Layout, Plan};

use crate::{content, layout};

#[test]
fn lrc_6_4_2_has_distance_3_and_locality_2() {
    let code = layout("lrc:6,4,2");
    assert_eq!(distance(&code), 3);
    // Of the 20 losses of three, only those of a whole group are fatal.
    assert_eq!(survived(&code, 3), 18);
    assert_eq!(localities(&code), [2; 6]);
    assert_eq!(code.properties().rate, 4.0 / 9.0);
}

#[test]
fn the_explicit_family_meets_the_bound_and_repairs_by_xor() {
    for n in 2..=10usize {
        for r in (1..n).filter(|r| n % (r + 1) == 0) {
            for k in (1..n).filter(|k| k % (r + 1) != 0) {
                let code = layout(&format!("lrc:{n},{k},{r}"));
                let (m, alpha) = (r * k, r + 1);
                let bound = n + 2 - m.div_ceil(alpha) - m.div_ceil(r * alpha);
                let measured = code.properties();
                assert!(measured.distance_measured);
                assert_eq!((measured.distance, bound), (n - k + 1, n - k + 1), "{code}");
                assert_eq!(measured.distance_bound, bound, "{code}");
                for shard in (0..n).filter(|_| k > r) {
                    let plan = plan(&code, &[shard], &[shard]).unwrap();
                    assert!(plan.is_xor(), "{code}");
                    assert_eq!(helpers(&code, &plan).len(), r, "{code}");
                }
            }
        }
    }
}

#[test]
fn azure_survives_any_3_losses_and_1568_of_1820_patterns_of_4() {
    let code = Layout::default();
    assert_eq!((code.to_string(), code.shards()), ("azure".into(), 16));
    assert_eq!(survived(&code, 3), 560);
    assert_eq!((survived(&code, 4), patterns(16, 4).len()), (1568, 1820));
    assert_eq!(localities(&code), [&[6; 14][..], &[12; 2]].concat());
}

#[test]
fn xorbas_has_distance_5_and_locality_5_for_every_shard() {
    let code = layout("xorbas");
    assert_eq!((distance(&code), localities(&code)), (5, vec![5; 16]));
}

#[test]
fn binary_has_distance_4_and_locality_6() {
    let code = layout("binary");
    assert_eq!((distance(&code), localities(&code)), (4, vec![6; 15]));
    assert!(code.encoder(&[10, 11, 12, 13, 14]).is_xor());
}

#[test]
fn graphs_have_their_distances_and_disjoint_repair_sets() {
    for (spec, n, d) in [
        ("graph:6", 21, 6),
        ("graph:6,2", 15, 4),
        ("graph:6,3", 18, 5),
    ] {
        let (code, measured) = (layout(spec), layout(spec).properties());
        assert_eq!((code.shards(), code.sources().len()), (n, 6));
        assert_eq!((measured.distance, measured.distance_measured), (d, true));
        assert_eq!((measured.availability, measured.locality), (d - 1, 2));
        let available = if spec == "graph:6" { n } else { 6 };
        for shard in 0..available {
            let mut members = code.repair_sets(shard).concat();
            members.sort_unstable();
            members.dedup();
            assert_eq!(members.len(), 2 * (d - 1), "{spec}: shard {shard}");
        }
    }
    assert_eq!(layout("graph:6,6").to_string(), "graph:6");
}

#[test]
fn the_optimal_families_meet_the_bound() {
    for (spec, d, r) in [
        ("tamo-barg:9,4,2", 5, 2),
        ("tamo-barg:9,5,2", 3, 2),
        ("tamo-barg:12,6,3", 6, 3),
        ("tamo-barg:15,8,4", 7, 4),
        ("tamo-barg:16,10,7", 6, 7),
        ("tamo-barg:8,3,1", 4, 1),
        ("tamo-barg:255,237,14", 3, 14),
        ("random-lrc:6,4,2", 2, 2),
        ("random-lrc:12,6,3", 6, 3),
        ("random-lrc:14,9,6", 5, 6),
        ("random-lrc:15,8,4", 7, 4),
        ("pyramid:12,4,4", 4, 4),
        ("pyramid:7,3,5", 5, 3),
        ("parity:12,4", 2, 4),
        ("rs:14,10", 5, 10),
        ("rs:3,1", 3, 1),
    ] {
        let measured = layout(spec).properties();
        assert!(measured.distance_measured, "{spec}");
        let figures = (
            measured.distance,
            measured.distance_bound,
            measured.locality,
        );
        assert_eq!(figures, (d, d, r), "{spec}");
    }
    let two_step = layout("rs-local:15,7,2").properties();
    assert_eq!((two_step.distance, two_step.distance_bound), (4, 6));
}

/// `properties` walks the parity-check matrix; `distance` takes ranks of the generator.
#[test]
fn two_ways_to_measure_distance_agree() {
    let specs = "lrc:6,3,2 lrc:8,4,3 lrc:4,2,1 random-lrc:9,4,2 tamo-barg:9,4,2 pyramid:6,3,4 \
                 parity:5,2 rs-local:9,4,2 rs:9,5 graph:4 graph:6,2 fountain:8,12 fountain:1,4";
    for code in specs.split_whitespace().map(layout) {
        assert_eq!(code.properties().distance, distance(&code), "{code}");
    }
}

#[test]
fn every_repair_set_rebuilds_its_shard_alone() {
    for code in Layout::examples() {
        let stripe = encoded(&code);
        for shard in 0..code.shards() {
            for set in code.repair_sets(shard) {
                let lost: Vec<_> = (0..code.shards()).filter(|s| !set.contains(s)).collect();
                let plan = plan(&code, &[shard], &lost).unwrap();
                assert!(helpers(&code, &plan) == set, "{code}: shard {shard}");
                assert_rebuilds(&code, &plan, &stripe, &[shard], &lost);
            }
        }
    }
}

#[test]
fn a_plan_exists_exactly_when_the_loss_is_survived_and_gives_the_right_bytes() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(7);
    for code in Layout::examples() {
        let (stripe, n) = (encoded(&code), code.shards());
        let mut outcomes = [0; 2];
        for round in 0..120 {
            let mut lost: Vec<_> = (0..n).collect();
            lost.sort_by_cached_key(|_| rng.next_u64());
            lost.truncate(1 + round % (n - 1));
            let plan = plan(&code, &lost, &lost);
            assert_eq!(plan.is_some(), code.survives(&lost), "{code}: {lost:?}");
            outcomes[usize::from(plan.is_some())] += 1;
            if let Some(plan) = plan {
                assert_rebuilds(&code, &plan, &stripe, &lost, &lost);
            }
        }
        assert!(outcomes.iter().all(|&count| count > 0), "{code}");
    }
}

#[test]
fn plans_share_reads_and_go_round_a_broken_repair_set() {
    let reads = |spec, wanted: &[usize], lost: &[usize]| {
        plan(&layout(spec), wanted, lost).unwrap().inputs().len()
    };
    // A local parity, then a global one through the implied parity.
    assert_eq!(reads("xorbas", &[10, 14], &[10, 14]), 9);
    // Vertex 0 has lost one of its edges, and has others.
    assert_eq!(reads("graph:6", &[0], &[0, 6]), 2);
    assert_eq!(reads("graph:6", &[0, 1], &[0, 1]), 3);
    assert_eq!(reads("azure", &[0], &[0, 1]), 12);
    // The outer code is cheaper than the group when k is below r+1.
    assert_eq!(reads("lrc:6,1,2", &[0], &[0]), 2);
}

#[test]
fn a_fountain_grows_without_changing_and_its_locality_is_logarithmic() {
    let (small, large) = (layout("fountain:40,50"), layout("fountain:40,90"));
    assert!(encoded(&small) == encoded(&large)[..50]);
    for (spec, degree) in [
        ("fountain:16,18", 9),
        ("fountain:40,44", 12),
        ("fountain:200,213", 16),
    ] {
        let code = layout(spec);
        for shard in 0..code.shards() {
            let sets = code.repair_sets(shard);
            assert!(!sets.is_empty() && sets.iter().all(|set| set.len() == degree));
        }
    }
}

#[test]
fn impossible_numbers_get_their_rule_and_the_nearest_that_work() {
    for (spec, rule, nearest) in [
        ("lrc:7,4,2", "r+1 must divide n", "lrc:6,4,2"),
        ("lrc:6,6,2", "k must be less than n", "lrc:6,5,2"),
        ("lrc:255,200,4", "at most 1024", "lrc:255,200,2"),
        ("rs:12,16", "k must be less than n", "rs:16,12"),
        ("rs:300,200", "from 1 to 255", "rs:255,200"),
        ("rs:4,0", "from 1 to 255", "rs:4,1"),
        ("tamo-barg:12,6,5", "power of two", "tamo-barg:12,6,3"),
        ("tamo-barg:9,7,2", "n*r/(r+1)", "tamo-barg:9,6,2"),
        ("random-lrc:10,4,2", "r+1 must divide n", "random-lrc:9,4,2"),
        (
            "random-lrc:60,30,4",
            "erasure patterns",
            "random-lrc:60,30,1",
        ),
        ("rs-local:16,7,2", "r+1 must divide n", "rs-local:15,7,2"),
        ("pyramid:12,4,1", "d must be at least 2", "pyramid:12,4,2"),
        ("parity:4,5", "r must be at most k", "parity:5,4"),
        ("graph:7,2", "parts must divide k", "graph:6,2"),
        ("graph:30", "at most 255 shards", "graph:22"),
        ("fountain:100,105", "cover them all", "fountain:98,105"),
        ("azure:16,12,6", "takes no numbers", "azure"),
        ("lrc:6,4", "lrc:n,k,r", "lrc:6,4,2"),
        ("rs:-1,é", "whole numbers", "rs:16,12"),
    ] {
        let error = spec.parse::<Layout>().unwrap_err();
        let message = error.to_string();
        assert!(
            message.contains(rule) && message.contains(nearest),
            "{message}"
        );
        for suggestion in error.nearest() {
            layout(suggestion);
        }
    }
    let unknown = "raid:5".parse::<Layout>().unwrap_err();
    assert!(unknown.to_string().contains("tamo-barg:n,k,r"));
    assert_eq!(layout(" Tamo_Barg: 9, 4, 2").to_string(), "tamo-barg:9,4,2");
}

#[test]
fn every_small_layout_survives_exactly_the_losses_that_it_claims() {
    let mut built = 0;
    for example in Layout::examples() {
        let family = example.syntax().split(':').next().unwrap();
        for (a, b, c) in (0..9 * 9 * 5).map(|i| (i / 45, i / 5 % 9, i % 5)) {
            let spec = match c {
                0 => format!("{family}:{a},{b}"),
                _ => format!("{family}:{a},{b},{c}"),
            };
            if let Ok(code) = spec.parse::<Layout>() {
                assert_eq!(survived(&code, 1), code.shards(), "{spec}");
                // Larger ones have too many patterns for this plain way of trying them.
                if code.shards() <= 10 {
                    assert_eq!(code.losses_survived() + 1, distance(&code), "{spec}");
                }
                built += 1;
            }
        }
    }
    assert!(built > 300, "{built}");
}

#[test]
fn the_losses_survived_are_the_measured_distance_less_one_in_every_family() {
    for code in Layout::examples() {
        assert_eq!(
            code.losses_survived() + 1,
            code.properties().distance,
            "{code}"
        );
    }
    assert_eq!(layout("rs:255,200").losses_survived(), 55);
}

fn patterns(n: usize, losses: usize) -> Vec<Vec<usize>> {
    if losses == 0 {
        return vec![Vec::new()];
    }
    let ending_in = |last| {
        let shorter = patterns(last, losses - 1).into_iter();
        shorter.map(move |pattern| [pattern, vec![last]].concat())
    };
    (0..n).flat_map(ending_in).collect()
}

fn survived(code: &Layout, losses: usize) -> usize {
    let patterns = patterns(code.shards(), losses);
    patterns.iter().filter(|lost| code.survives(lost)).count()
}

fn distance(code: &Layout) -> usize {
    let fatal = |&losses: &usize| {
        let patterns = patterns(code.shards(), losses);
        patterns.iter().any(|lost| !code.survives(lost))
    };
    (1..).find(fatal).unwrap()
}

fn localities(code: &Layout) -> Vec<usize> {
    let locality = |shard| helpers(code, &plan(code, &[shard], &[shard]).unwrap()).len();
    (0..code.shards()).map(locality).collect()
}

fn rows(code: &Layout, shards: &[usize]) -> Vec<usize> {
    shards.iter().flat_map(|&s| code.rows_of(s)).collect()
}

fn plan(code: &Layout, wanted: &[usize], lost: &[usize]) -> Option<Plan> {
    let mut is_lost = vec![false; code.rows_of(code.shards()).start];
    rows(code, lost).iter().for_each(|&row| is_lost[row] = true);
    code.plan(&rows(code, wanted), &is_lost)
}

fn helpers(code: &Layout, plan: &Plan) -> Vec<usize> {
    let is_read = |&shard: &usize| code.rows_of(shard).any(|row| plan.inputs().contains(&row));
    (0..code.shards()).filter(is_read).collect()
}

const LEN: usize = 70;

fn encoded(code: &Layout) -> Vec<Vec<u8>> {
    let all: Vec<_> = (0..code.rows_of(code.shards()).start).collect();
    let mut stripe = vec![Vec::new(); all.len()];
    let data = content(LEN * code.sources().len());
    for (&row, piece) in code.sources().iter().zip(data.chunks(LEN)) {
        stripe[row] = piece.to_vec();
    }
    code.encoder(&all).apply(&mut stripe, LEN);
    stripe
}

fn assert_rebuilds(code: &Layout, plan: &Plan, whole: &[Vec<u8>], want: &[usize], lost: &[usize]) {
    let mut stripe = whole.to_vec();
    rows(code, lost).iter().for_each(|&r| stripe[r].clear());
    plan.apply(&mut stripe, LEN);
    for row in rows(code, want) {
        assert!(stripe[row] == whole[row], "{code}: row {row} of {lost:?}");
    }
}
