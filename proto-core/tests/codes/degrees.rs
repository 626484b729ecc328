//! Degree distributions: their spellings, their formulas and their sampling.

use ripplecast_proto::code::{Code, Decoder, Degrees, Sampler};

use crate::{CODES, Stream, shape};

const SPELLINGS: [&str; 8] = [
    "default",
    "all-at-once",
    "ideal",
    "robust:c=0.2,delta=0.05",
    "robust-paper:c=1,delta=0.5",
    "capped:epsilon=0.05",
    "log:c=4",
    "table:1=0.1,2=0.5,5=0.4",
];

#[test]
fn spellings_round_trip() {
    for spelling in SPELLINGS {
        assert_eq!(spelling.parse::<Degrees>().unwrap().to_string(), spelling);
    }
    assert_eq!(
        " Robust: delta = 0.1 ".parse(),
        Ok(Degrees::Robust {
            c: 0.03,
            delta: 0.1
        })
    );
    for code in CODES {
        assert_eq!(code.to_string().to_uppercase().parse(), Ok(code));
    }
    assert!(
        "raptorq"
            .parse::<Code>()
            .unwrap_err()
            .to_string()
            .contains("raptor, lt or")
    );
}

#[test]
fn a_bad_spelling_is_named() {
    for (spelling, cause) in [
        ("soliton", "\"soliton\" is none of"),
        ("robust:eps=1", "takes c and delta"),
        ("ideal:c=1", "no parameters"),
        ("robust:0.03", "name=value"),
        ("robust:c=x", "not a number"),
        ("robust:c=nan", "c is NaN"),
        ("robust:delta=2", "at most 1"),
        ("capped:epsilon=0", "above 0"),
        ("table:0=1", "from 1 up"),
        ("table", "needs a degree"),
    ] {
        let error = spelling.parse::<Degrees>().unwrap_err().to_string();
        assert!(error.contains(cause), "{spelling}: {error}");
    }
    assert!(Sampler::new(shape(Code::Lt, 9), &Degrees::Log { c: -1.0 }).is_err());
    let overflowing = "table:1=1e308,2=1e308".parse().unwrap();
    assert!(Sampler::new(shape(Code::Lt, 9), &overflowing).is_err());
}

#[test]
fn tables_are_read_as_editors_and_spreadsheets_write_them() {
    let text = "\u{FEFF}# mine\r\n\"Degree\",\"Weight\"\r\n\r\n5\t0.4 # last\r\n1, 10%\r\n2;.5\r\n";
    assert_eq!(Degrees::from_table(text), SPELLINGS[7].parse());
    for (text, cause) in [
        ("1 0.5\n2\n", "line 2"),
        ("1 0.5\ntwo 0.5\n", "line 2"),
        ("1.5 1\n", "line 1"),
        ("l,0.1\n2,0.5\n", "line 1"),
        ("1 -1\n", "\"-1\""),
        ("2 1\n2 1\n", "twice"),
        ("", "needs a degree"),
    ] {
        let error = Degrees::from_table(text).unwrap_err().to_string();
        assert!(error.contains(cause), "{text:?}: {error}");
    }
}

#[test]
fn the_robust_soliton_has_the_textbook_parameters() {
    let soliton = Degrees::Robust {
        c: 0.2,
        delta: 0.05,
    }
    .robust_soliton(10_000)
    .unwrap();
    assert_eq!((soliton.r().round(), soliton.spike()), (244.0, 41));
    assert!((soliton.beta() - 1.31).abs() < 0.005, "{soliton:?}");
}

#[test]
fn the_capped_distribution_has_its_spike_past_the_cap() {
    let weights = Degrees::Capped { epsilon: 0.1 }
        .weights(shape(Code::Raptor, 1000))
        .unwrap();
    assert_eq!(weights.last(), Some(&(45, 1.0 / 44.0)));
    let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
    assert!((total - 1.0525).abs() < 1e-9);
}

#[test]
fn degrees_are_drawn_as_often_as_their_weights_say() {
    const DRAWS: f64 = 100_000.0;
    let shape = shape(Code::Raptor, 200);
    for spelling in SPELLINGS {
        let mut stream = Stream::new(shape, spelling, 1);
        let mut counts = vec![0.0; shape.columns() as usize + 1];
        for index in 0..DRAWS as u64 {
            let seed = stream.sampler.seed(index, &mut stream.rng);
            assert!(shape.accepts(seed));
            counts[seed.degree as usize] += 1.0;
        }
        let weights = spelling.parse::<Degrees>().unwrap().weights(shape).unwrap();
        let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
        for (degree, weight) in weights {
            let expected = DRAWS * weight / total;
            let error = (counts[degree as usize] - expected).abs();
            assert!(
                error < 5.0 * expected.sqrt() + 5.0,
                "{spelling}, degree {degree}"
            );
        }
        let mean = counts
            .iter()
            .zip(0..)
            .map(|(n, d)| n * f64::from(d))
            .sum::<f64>()
            / DRAWS;
        assert!(
            (mean / stream.sampler.mean_degree() - 1.0).abs() < 0.03,
            "{spelling}"
        );
    }
}

#[test]
fn a_distribution_that_receivers_cannot_decode_is_caught() {
    for (spelling, k, cause) in [
        ("table:100=1", 3000, "edges"),
        ("log:c=2", 3000, "inactivated"),
        ("table:2=1", 11, "rank"),
    ] {
        let sampler = Sampler::new(shape(Code::Lt, k), &spelling.parse().unwrap()).unwrap();
        let error = sampler.check().unwrap_err().to_string();
        assert!(error.contains(cause), "{spelling}: {error}");
    }
}

#[test]
fn every_distribution_decodes_within_the_limits() {
    // Rows of one high degree leave most columns inactive, so `log` suits the repairable code only.
    for spelling in SPELLINGS
        .into_iter()
        .filter(|spelling| !spelling.starts_with("log"))
    {
        for code in CODES {
            for k in [1, 2, 5, 100, code.max_symbols().min(6000)] {
                let shape = shape(code, k);
                let mut stream = Stream::new(shape, spelling, 2);
                assert_eq!(stream.sampler.check(), Ok(()), "{spelling}");
                stream.deliver(&mut Decoder::new(shape));
            }
        }
    }
}
