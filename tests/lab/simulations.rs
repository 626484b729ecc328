//! The simulations, and the files and numbers that the lab reads.

use std::fs;

use tempfile::tempdir;

use crate::{json, run, stdout};

#[test]
fn overhead_prints_one_object_and_the_seed_decides_it() {
    let folder = tempdir().unwrap();
    let words = "overhead --code lt --k 211 --c 0.03 --delta 0.5 --neighbours lcg \
                 --decoder peeling --trials 40";
    let first = json(folder.path(), words, &[]);
    assert_eq!(first["degrees"], "robust:c=0.03,delta=0.5");
    let mean = first["mean_received"].as_f64().unwrap();
    assert!(211.0 < mean && mean < first["mean_received_high"].as_f64().unwrap());
    assert!(first["percentiles"]["p50"].as_u64() < first["percentiles"]["p99"].as_u64());
    assert!(first["symbol_operations"].as_f64().unwrap() > 211.0);
    let failure = first["failure"].as_array().unwrap();
    assert_eq!(failure[0]["probability"], 1.0);
    assert_eq!(failure.last().unwrap()["probability"], 0.0);

    assert_eq!(json(folder.path(), words, &[]), first);
    assert_ne!(
        json(folder.path(), words, &["--seed=2"])["mean_received"],
        mean
    );
}

#[test]
fn every_simulation_writes_a_table_a_csv_and_a_plot() {
    let folder = tempdir().unwrap();
    for (words, in_table, in_csv) in [
        (
            "overhead --k 50 --trials 5",
            "chance of failure",
            "probability_high",
        ),
        (
            "sweep --k 50 --loss 0%,20% --trials 2",
            "tornado",
            "time_low",
        ),
        (
            "sweep --k 20,40 --metric operations --trials 2",
            "raptor",
            "mean_overhead",
        ),
        (
            "sweep --vary code --k 30 --trials 2",
            "precode-only",
            "time",
        ),
        (
            "sweep --code lt --k 20 --receivers 1,600",
            "600",
            "receivers",
        ),
        ("ripple --k 101 --trials 3", "ideal", "ripple_high"),
        (
            "degrees --k 10000 --c 0.2 --delta 0.05",
            "spike at degree 41",
            "degree",
        ),
        ("repairable --k 16,32 --trials 5", "always 8", "uncovered"),
    ] {
        let table = stdout(run(
            folder.path(),
            words,
            &["--csv", "a.csv", "--plot", "a.svg"],
        ));
        assert!(table.contains(in_table), "{words}: {table}");
        let csv = fs::read_to_string(folder.path().join("a.csv")).unwrap();
        assert!(
            csv.lines().next().unwrap().contains(in_csv),
            "{words}: {csv}"
        );
        assert!(csv.lines().count() > 2, "{words}: {csv}");
        assert_eq!(stdout(run(folder.path(), words, &["--csv"])), csv);
        let svg = fs::read_to_string(folder.path().join("a.svg")).unwrap();
        assert!(
            svg.starts_with("<svg") && svg.contains("<polygon"),
            "{words}"
        );
    }
}

#[test]
fn a_users_table_and_trace_are_read_from_files() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("mine.txt"), "1 1\n3 3\n").unwrap();
    let degrees = json(folder.path(), "degrees --code lt --degrees mine.txt", &[]);
    assert_eq!(degrees["mean_degree"], 2.5);

    // Every other packet is lost, so 101 symbols take two turns, to within a packet.
    fs::write(folder.path().join("a b"), "ripplecast-trace 1\n1 1\n").unwrap();
    let words = "sweep --code carousel --k 101 --trials 5";
    let sweep = json(folder.path(), words, &["--impair", "loss trace 'a b'"]);
    assert!((sweep["points"][0]["time"].as_f64().unwrap() - 2.0).abs() < 0.01);
}

#[test]
fn files_read_alike_however_they_were_saved_and_a_table_goes_by_its_name() {
    let folder = tempdir().unwrap();
    let write = |name, bytes: &[u8]| fs::write(folder.path().join(name), bytes).unwrap();
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    write("clean.csv", b"1,0.1\n2,0.5\n3,0.4\n");
    write(
        "saved.csv",
        &utf16("\u{feff}sep=;\rMy table;\rGrad;Anteil\r;\r1;0,1\r2;0,5\r3;0,4\r"),
    );
    write("clean.trace", b"ripplecast-trace 1\n0 30\n2 10\n");
    write(
        "saved.trace",
        b"# B\xfcro\r\nripplecast-trace 1,\r\nlost,arrived\r\n0.0,3.0e+01\r\n2,10\r\n",
    );
    let overhead = |name: &str| {
        let words = format!("overhead --k 100 --trials 20 --degrees {name}.csv --plot {name}.svg");
        let mut result = json(
            folder.path(),
            &words,
            &["--impair", &format!("loss trace {name}.trace")],
        );
        result["impairment"].take();
        result
    };
    assert_eq!(overhead("saved"), overhead("clean"));
    let plot = fs::read_to_string(folder.path().join("saved.svg")).unwrap();
    assert!(plot.contains("raptor, saved.csv") && !plot.contains("table:"));
}

#[test]
fn what_could_be_misread_is_refused_or_noted() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("typo.csv"), "l,0.1\n2,0.5\n").unwrap();
    fs::write(folder.path().join("twice.csv"), "title\n\n2,0.1\n2,0.5\n").unwrap();
    for (words, code, cause) in [
        ("sweep --k 1,024", 2, "like 1024"),
        ("overhead --k 1,024", 2, "write 1024"),
        ("overhead --c 0,03", 2, "write 0.03"),
        ("degrees --degrees robust:c=0,03", 2, "with a point"),
        ("degrees --degrees typo.csv", 2, "typo.csv: line 1"),
        ("degrees --degrees twice.csv", 2, "listed twice"),
        ("degrees --degrees absent.csv", 2, "absent.csv is missing"),
        (
            "sweep --code raptor --trials 1 --k 2,979",
            0,
            "for one value, write 2979",
        ),
    ] {
        let output = run(folder.path(), words, &[]);
        let told = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(code) && told.contains(cause),
            "{words}: {told}"
        );
    }
}

#[test]
fn a_simulation_gives_its_loss_by_cause_and_a_limit_that_cures_the_overflow() {
    let folder = tempdir().unwrap();
    for command in ["overhead", "sweep --code raptor"] {
        let words = format!("{command} --k 10000 --trials 3 --rate 400mbit");
        let text = stdout(run(
            folder.path(),
            &words,
            &["--impair", "delay 100ms loss 10%"],
        ));
        assert!(text.contains("at its full queue"), "{text}");
        let cure = text.split('\'').find(|it| it.starts_with("limit")).unwrap();
        let cured = json(
            folder.path(),
            &words,
            &["--impair", &format!("delay 100ms loss 10% {cure}")],
        );
        let cured = cured.get("points").map_or(&cured, |points| &points[0]);
        assert_eq!(cured["lost_to_limit"], 0.0);
        assert!((cured["lost_to_model"].as_f64().unwrap() - 0.1).abs() < 0.01);
    }
}

#[test]
fn mistakes_are_named_and_change_nothing() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("old.svg"), "kept").unwrap();
    for (words, code, named) in [
        ("overhead --impair jiter", 2, "'jiter'"),
        ("overhead --k 0 --plot old.svg --csv new.csv", 2, "k is 0"),
        ("overhead --trials 0", 2, "0 trials"),
        ("overhead --code lt --delta 7", 2, "delta"),
        ("overhead --degrees idael", 2, "idael"),
        ("overhead --code lt,raptor", 2, "lab sweep"),
        ("overhead --code tornado --c 1", 2, "baseline"),
        ("overhead --json --csv", 2, "FILE"),
        ("overhead --plot a.png", 2, "a.svg"),
        ("overhead --plot no/folder.svg", 1, "no/folder.svg"),
        ("sweep --loss 100%", 2, "below 100%"),
        ("sweep --receivers 100001", 2, "100000"),
        ("ripple --code carousel", 2, "carousel"),
        ("netem missing.bin", 1, "missing.bin"),
        ("netem old.svg --receivers 251", 2, "250"),
        ("race --runs 0", 2, "runs"),
    ] {
        let output = run(folder.path(), words, &[]);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{words}: {message}");
        assert!(message.contains(named), "{words}: {message}");
    }
    assert_eq!(fs::read(folder.path().join("old.svg")).unwrap(), b"kept");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}
