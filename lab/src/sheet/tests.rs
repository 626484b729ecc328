use super::*;

const COLUMNS: [Column; 2] = [
    Column {
        names: &["degree"],
        is_whole: true,
    },
    Column {
        names: &["weight", "prob"],
        is_whole: false,
    },
];

fn read(file: impl AsRef<[u8]>) -> Result<Vec<[f64; 2]>, String> {
    let sheet = Sheet::new(file.as_ref()).map_err(|it| it.to_string())?;
    (sheet.numbers(COLUMNS, 100, |_, values| values)).map_err(|it| it.to_string())
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn every_usual_encoding_gives_the_same_lines() {
    let files: [Vec<u8>; 7] = [
        "*.o\n\ncafé\n".into(),
        "\u{feff}*.o\r\n\r\ncafé\r\n\u{1a}".into(),
        b"*.o\r\rcaf\xe9".into(),
        utf16("\u{feff}*.o\r\n\r\ncafé\r\n", u16::to_le_bytes),
        utf16("\u{feff}*.o\n\ncafé\n", u16::to_be_bytes),
        utf16("*.o\n\ncafé\n", u16::to_le_bytes),
        utf16("*.o\n\ncafé\n", u16::to_be_bytes),
    ];
    for file in files {
        let lines = Lines::new(&file[..]).unwrap().map(Result::unwrap);
        assert_eq!(
            Vec::from_iter(lines.take(3)),
            ["*.o", "", "café"],
            "{file:?}"
        );
    }
}

#[test]
fn a_table_reads_alike_however_it_was_saved() {
    for text in [
        "1,0.25\n1024,0.75\n",
        "1 0.25 # first\n\n1024\t75%",
        "1: .25\n1024=+0.75\n",
        "1, 25 %\n1024, 0.750\n",
        "1;0,25\n1.024;0,75\n",
        "1 0,25\n1\u{202f}024 0,75\n",
        "1\t0,25\n1024\t7,5E-01\n",
        "\"1\",\"0,25\"\n\"1024\",\"0,75\"\n",
        "1,0.25\n\"1,024\",0.75\n",
        "sep=|\n1|0.25\n1024|0.75\n",
        "\"sep=;\";\n1;0,25\n1024;0,75\n",
        "My table\n1,0.25\n1024,0.75\n",
        "Table 2,,\nExported 2026-01-02,,\n,,\nd,p,\n1,0.25,\n,,\n1024,0.75,\n",
        ";;\n;Grad;;Gewicht\n;1;;0,25\n;1024;;0,75\n",
        ",degree,weight\n0,1,0.25\n1,1024,0.75\n",
        "Probability,note,Degree\n0.25,low,1\n0.75,,1024\n",
        "degree weight\n1,0.25\n1024,0.75\n",
        "\"# mine\",\n1.000000000000000000e+00 2.500000000000000000e-01\n1.024e+03 7.5e-01\n",
        "1.000e+00 2.500e-01\n1.024e+03 7.500e-01\n",
        "1,000E+00;2,500E-01\n1,024E+03;7,500E-01\n",
        "1.000 0.250\n1024.000 0.750\n",
    ] {
        assert_eq!(
            read(text),
            Ok(vec![[1.0, 0.25], [1024.0, 0.75]]),
            "{text:?}"
        );
    }
    assert_eq!(read(b"# caf\xe9\r1 1.500\r"), Ok(vec![[1.0, 1.5]]));
    assert_eq!(read("weight,degree\n5,1\n"), Ok(vec![[1.0, 5.0]]));
}

#[test]
fn what_is_wrong_or_ambiguous_is_named_with_its_line() {
    for (text, causes) in [
        ("l,0.1\n2,0.5\n", ["line 1", "\"l\""]),
        ("1,O.1\n2,0.5\n", ["line 1", "\"O.1\""]),
        ("l,O.1\n2,0.5\n", ["line 1", "title"]),
        ("degree,weight\none,0.1\n2,0.5\n", ["line 2", "\"one\""]),
        ("1\n2,0.5\n", ["line 1", "has 1"]),
        ("1,0.5\n#N/A,0.5\n", ["line 2", "#N/A"]),
        ("1,0.5\nTotal,0.5\n", ["line 2", "Total"]),
        ("1,0,1\n2,0,5\n", ["line 1", "decimal comma"]),
        ("degree,weight\n1,0,1\n", ["line 2", "decimal comma"]),
        ("1;1,500\n2;2\n", ["line 1", "1500 or 1.5"]),
        ("2;1\n1.000;1\n", ["line 2", "1 or 1000"]),
        ("1;0.5\n2;0,5\n", ["line 2", "decimal mark"]),
        ("1.5 0.5\n", ["line 1", "whole number"]),
        ("1 0.5\r\n2 -1\r\n", ["line 2", "from 0 up"]),
        ("1 0.5\n2 nan\n", ["line 2", "nan"]),
        ("PK\x03\x04", ["spreadsheet", "CSV"]),
        (&"1 1\n".repeat(101), ["more than", "100"]),
        (&"1".repeat(100_000), ["line 1", "too long"]),
    ] {
        let error = read(text).unwrap_err();
        assert!(
            causes.iter().all(|it| error.contains(it)),
            "{text:.40?}: {error}"
        );
    }
}
