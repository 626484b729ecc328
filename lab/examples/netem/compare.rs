//! The model's side, and the table.

use std::io::BufRead;
use std::time::Duration;

use ripplecast_lab::channel::{Channel, Impairment};

use crate::Result;
use crate::cases::{CASES, Case, PACKETS};
use crate::figures::{self, Arrival, COLUMNS, Figures, mean};

const MODEL_RUNS: u64 = 100;
/// Wide enough that about 100 figures which vary by chance all pass in 99 checks of 100.
const STANDARD_DEVIATIONS: f64 = 4.0;

/// Prints each of the kernel's figures beside the model's interval, and fails if any is outside.
pub(crate) fn print_table(measured: impl BufRead) -> Result<()> {
    let mut lines = measured.lines();
    let titles = COLUMNS.map(|column| column.title);
    println!("| Options | {} |", titles.join(" | "));
    println!("|{}", " --- |".repeat(1 + COLUMNS.len()));
    let mut departures = 0;
    for case in CASES {
        let line = lines.next().ok_or("the kernel's figures end early")??;
        let (options, kernel): (String, Figures) = serde_json::from_str(&line)?;
        if options != case.options {
            return Err(format!("expected figures for '{}', not '{options}'", case.options).into());
        }
        let impairment = options.parse()?;
        let runs = (0..MODEL_RUNS).map(|seed| through_model(case, &impairment, seed));
        let runs: Vec<Figures> = runs.collect();
        print!("| `{options}` |");
        for (index, column) in COLUMNS.iter().enumerate() {
            let values = || runs.iter().map(|run| run[index]);
            let model = mean(values());
            let deviation = mean(values().map(|it| (it - model).powi(2))).sqrt();
            let width = STANDARD_DEVIATIONS * deviation + column.allowance;
            let kernel = kernel[index];
            let cell = format!("{kernel:.2} ({model:.2} ± {width:.2})");
            if (kernel - model).abs() > width {
                departures += 1;
                print!(" **{cell}** |");
            } else if model == 0.0 {
                // Within the allowance of nothing. Left blank, so that the other cells stand out.
                print!(" |");
            } else {
                print!(" {cell} |");
            }
        }
        println!();
    }
    let all = CASES.len() * COLUMNS.len();
    if departures > 0 {
        return Err(
            format!("{departures} of {all} figures, in bold, depart from the model").into(),
        );
    }
    println!("\nAll {all} of the kernel's figures are within the model's intervals.");
    Ok(())
}

fn through_model(case: &Case, impairment: &Impairment, seed: u64) -> Figures {
    let mut channel = Channel::new(impairment, seed);
    let mut arrivals = Vec::new();
    let mut receive = |channel: &mut Channel<Duration>, now| {
        while let Some(due) = channel.next_due().filter(|&due| due <= now)
            && let Some((packet, sent)) = channel.pop(due)
        {
            let delay_ms = (due - sent).as_secs_f64() * 1e3;
            arrivals.extend(figures::number_of(&packet).map(|number| Arrival { number, delay_ms }));
        }
    };
    for number in 0..PACKETS {
        let now = case.send_time(number);
        channel.push(now, &figures::payload(number), now);
        receive(&mut channel, now);
    }
    receive(&mut channel, Duration::MAX);
    figures::measure(&arrivals)
}
