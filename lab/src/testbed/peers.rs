//! The tools in a race, and the ways of setting each one up.
//!
//! No one set-up is a peer's best on every LAN, so a race runs several and marks the fastest.

use super::lan::{host_byte, is_installed};
use super::{Race, words};

/// The socket buffer size for the peers. The kernel caps it at `net.core.rmem_max`, as it does
/// Ripplecast's.
const BUFFER: usize = 32 << 20;
/// With uftp's 24-byte header, this all but fills a packet of 1,500 bytes.
const UFTP_BLOCK: u64 = 1440;
/// udpcast's largest and default block.
const UDPCAST_BLOCK: u64 = 1456;

/// A program that can broadcast a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tool {
    /// This one.
    Ripplecast,
    /// `udp-sender` and `udp-receiver`.
    Udpcast,
    /// `uftp` and `uftpd`.
    Uftp,
}

impl Tool {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Ripplecast => "ripplecast",
            Self::Udpcast => "udpcast",
            Self::Uftp => "uftp",
        }
    }

    /// The programs that must be on the path.
    pub(super) fn programs(self) -> &'static [&'static str] {
        match self {
            Self::Ripplecast => &[],
            Self::Udpcast => &["udp-sender", "udp-receiver"],
            Self::Uftp => &["uftp", "uftpd"],
        }
    }

    /// Why it cannot take part in this race, if it cannot.
    pub(super) fn lacks(self, race: &Race) -> Option<&'static str> {
        match self {
            Self::Ripplecast => None,
            _ if race.old.is_some() => Some("cannot use an old copy"),
            Self::Uftp if race.compress => Some("cannot compress"),
            _ if race.compress && !is_installed("zstd") => Some("needs zstd: apt install zstd"),
            _ => None,
        }
    }

    /// The set-ups to time. There are none if the tool cannot work on this LAN.
    pub(super) fn setups(self, race: &Race) -> Vec<Setup> {
        let setups = match self {
            Self::Ripplecast => ripplecast(race),
            Self::Udpcast => udpcast(race),
            Self::Uftp => uftp(race),
        };
        let extra = race.send_args.iter().filter(|(tool, _)| *tool == self);
        let extra: Vec<String> = extra.flat_map(|(_, words)| words.clone()).collect();
        // udpcast's filters are what its users write as a shell's pipeline.
        let (compress, recv_args) = match self {
            Self::Ripplecast => {
                let has_flag = race.recv_args.iter().any(|it| it == "--overwrite");
                let overwrite = (race.old.is_some() && !has_flag).then(|| "--overwrite".into());
                (
                    &["--compress"][..],
                    race.recv_args.iter().cloned().chain(overwrite).collect(),
                )
            }
            _ if race.compress => (
                &["--pipe", "zstd -1 -T0"][..],
                owned(&["--pipe", "zstd -d --sparse"]),
            ),
            _ => (&[][..], Vec::new()),
        };
        let compress = owned(if race.compress { compress } else { &[] });
        let finish = |(name, options): (String, String)| Setup {
            tool: self,
            name,
            options: overridden([words(&options), compress.clone()].concat(), &extra),
            recv_args: recv_args.clone(),
        };
        setups.into_iter().map(finish).collect()
    }
}

/// One tool with one choice of options.
pub(super) struct Setup {
    pub(super) tool: Tool,
    pub(super) name: String,
    options: Vec<String>,
    recv_args: Vec<String>,
}

impl Setup {
    pub(super) fn send(&self, ours: &str, file: &str) -> Vec<String> {
        let (before, after): (&[&str], &[&str]) = match self.tool {
            Tool::Ripplecast => (&[ours, "send", file], &[]),
            Tool::Udpcast => (&["udp-sender", "--file", file], &[]),
            Tool::Uftp => (&["uftp"], &[file]),
        };
        [owned(before), self.options.clone(), owned(after)].concat()
    }

    /// The copy appears as `folder/name`, and has its full length only when it is whole.
    pub(super) fn recv(&self, ours: &str, folder: &str, name: &str) -> Vec<String> {
        let copy = format!("{folder}/{name}");
        let (start, options) = match self.tool {
            Tool::Ripplecast => (
                owned(&[ours, "recv", "--out", folder]),
                "--interface eth0".into(),
            ),
            Tool::Udpcast => (
                owned(&["udp-receiver", "--file", &copy]),
                format!("--interface eth0 --nokbd --no-progress --nosync --rcvbuf {BUFFER}"),
            ),
            Tool::Uftp => (
                owned(&["uftpd", "-D", folder]),
                format!("-d -q -t -x 1 -I eth0 -B {BUFFER}"),
            ),
        };
        [start, overridden(words(&options), &self.recv_args)].concat()
    }
}

fn ripplecast(race: &Race) -> Vec<(String, String)> {
    let (name, options) = match race.rate {
        Some(rate) => ("fixed rate", format!("--rate {rate}bit")),
        None if race.one_way => ("full speed", "--rate max".into()),
        None => (
            "feedback",
            format!("--rate auto --receivers {}", race.receivers),
        ),
    };
    vec![(name.into(), format!("--interface eth0 {options}"))]
}

fn udpcast(race: &Race) -> Vec<(String, String)> {
    let mut common = "--interface eth0 --nokbd --no-progress --rexmit-hello-interval 10".to_owned();
    if let Some(rate) = race.rate {
        common += &format!(" --max-bitrate {rate}");
    }
    let fec = |redundancy: usize, stripe: usize| {
        let shape = format!("8x{redundancy}/{stripe}");
        (format!("FEC {shape}"), format!("{common} --fec {shape}"))
    };
    if race.one_way {
        // Every receiver has to hear one of the hellos, and to rebuild every stripe.
        let hellos = (1e-4f64.ln() / race.loss.max(1e-4).ln()).ceil() as usize + 1;
        let stripes = |stripe| race.size.div_ceil(UDPCAST_BLOCK * stripe) * race.receivers as u64;
        let shapes = [128, 64, 32, 16].into_iter().filter_map(|stripe| {
            let tolerated = 0.01 / stripes(stripe as u64) as f64;
            Some(fec(redundancy(stripe, race.loss, tolerated)?, stripe))
        });
        let start = |(name, options)| (name, format!("{options} --async --autostart {hellos}"));
        return shapes.take(2).map(start).collect();
    }
    let mut setups = vec![("retransmission".into(), common.clone())];
    let slices = format!("{common} --min-slice-size 1024 --default-slice-size 1024");
    setups.push(("long slices".into(), slices));
    if race.loss > 0.0 {
        // Retransmission repairs the rest, so FEC only has to recover most stripes.
        setups.extend(redundancy(128, race.loss, 0.1).map(|redundancy| fec(redundancy, 128)));
    }
    let start = format!("--full-duplex --min-receivers {}", race.receivers);
    let start = |(name, options)| (name, format!("{options} {start}"));
    setups.into_iter().map(start).collect()
}

fn uftp(race: &Race) -> Vec<(String, String)> {
    if race.one_way {
        return Vec::new();
    }
    // UFTP's Kbps are 1,024 bit/s, counted from the IP header on.
    let rate = race
        .rate
        .map_or(-1, |rate| (rate / 1514 * 1500 / 1024) as i64);
    // A closed group starts as soon as all have answered. A client's ID is its address.
    let id = |number| format!("0x0A4D00{:02X}", host_byte(number));
    let clients = (1..=race.receivers).map(id).collect::<Vec<_>>().join(",");
    let common =
        format!("-I eth0 -x 1 -Y none -R {rate} -b {UFTP_BLOCK} -B {BUFFER} -s 50 -H {clients}");
    // UFTP times its rounds in round trips. A low minimum round trip shortens them, but may drop a
    // busy client.
    let setup = |millis: u32| {
        let floor = f64::from(millis) / 1000.0;
        let options = format!("{common} -r {floor}:{floor}:1");
        (format!("round trip {millis} ms"), options)
    };
    [2, 10, 50].map(setup).into()
}

/// The fewest parities, of the 128 that udpcast allows, with which a stripe of `stripe` blocks is
/// lost with a chance of at most `tolerated`.
fn redundancy(stripe: usize, loss: f64, tolerated: f64) -> Option<usize> {
    (1..=128).find(|&parities| {
        let sent = stripe + parities;
        let mut exactly = (1.0 - loss).powi(sent as i32);
        let mut recovered = exactly;
        for lost in 1..=parities {
            exactly *= (sent - lost + 1) as f64 / lost as f64 * loss / (1.0 - loss);
            recovered += exactly;
        }
        1.0 - recovered <= tolerated
    })
}

/// Appends `extra` to `options`, and drops from `options` each option that `extra` repeats, with
/// its value.
fn overridden(options: Vec<String>, extra: &[String]) -> Vec<String> {
    let is_option = |word: &str| word.starts_with('-') && word.parse::<f64>().is_err();
    let given = |option: &str| extra.iter().any(|it| it.split('=').next() == Some(option));
    let mut keep = true;
    let kept = options.into_iter().filter(|word| {
        if is_option(word) {
            keep = !given(word);
        }
        keep
    });
    kept.chain(extra.iter().cloned()).collect()
}

fn owned(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn redundancy_follows_the_binomial_tail() {
        // One block sent n times is lost with a chance of 2^-n.
        assert_eq!(redundancy(1, 0.5, 0.001), Some(9));
        assert_eq!(redundancy(128, 0.0, 1e-9), Some(1));
        assert_eq!(redundancy(128, 0.6, 0.01), None);
    }

    #[test]
    fn a_repeated_option_replaces_ours() {
        let merged = overridden(words("-R -1 --rate max -b 1440"), &words("--rate=1g -R 5"));
        assert_eq!(merged, words("-b 1440 --rate=1g -R 5"));
    }
}
