//! The arguments that the simulations share: what is sent, and what it crosses.

use ripplecast_lab::channel::Impairment;
use ripplecast_lab::experiment::Path;
use ripplecast_lab::{Coding, Decoding, Neighbours, Scheme};
use ripplecast_proto::code::{Code, Degrees};

use super::named;
use super::numbers::{real, whole};
use crate::degrees;
use crate::exit::{Exit, Failure};
use crate::units::parse_rate;

#[derive(clap::Args)]
#[command(next_help_heading = "Code")]
pub(super) struct CodingArgs {
    /// The code or baseline. In sweep and ripple, this and the next three take several
    #[arg(long, value_delimiter = ',', value_parser = named(Scheme::NAMES))]
    code: Vec<Scheme>,
    /// default, all-at-once, ideal, robust, robust-paper, capped, log, or a file of degrees and
    /// weights. Parameters may follow, as in robust:c=0.1,delta=0.05
    #[arg(long, value_name = "SPEC|FILE", alias = "distribution")]
    degrees: Vec<String>,
    /// The wire's (a, b) walk, or fully random sets [default: lcg]
    #[arg(long, alias = "neighbors", value_delimiter = ',')]
    #[arg(value_parser = named(Neighbours::NAMES))]
    neighbours: Vec<Neighbours>,
    /// [default: peeling for lt, inactivation for the rest]
    #[arg(long, value_delimiter = ',', value_parser = named(Decoding::NAMES))]
    decoder: Vec<Decoding>,
    /// The robust soliton's c, or the factor of ln k in the repairable code
    #[arg(long, value_parser = real)]
    c: Option<f64>,
    /// The robust soliton's delta
    #[arg(long, value_parser = real)]
    delta: Option<f64>,
    /// The capped distribution's epsilon
    #[arg(long, value_parser = real)]
    epsilon: Option<f64>,
    /// Source symbols in each block of the Reed-Solomon carousel
    #[arg(long, value_name = "N", default_value_t = Coding::RS_BLOCK, value_parser = whole::<usize>)]
    rs_block: usize,
}

impl CodingArgs {
    /// Every combination of what was given, with `usual` where no code was.
    pub(super) fn all(&self, usual: &[Scheme]) -> Result<Vec<Coding>, Failure> {
        let schemes = or(&self.code, usual);
        let tuned = !self.degrees.is_empty() || !self.parameters().is_empty();
        if tuned && !schemes.iter().any(|it| matches!(it, Scheme::Fountain(_))) {
            let message = "a baseline has no degree distribution. Add --code lt or --code raptor";
            return Err(Exit::Usage.because(message));
        }
        let decodings: Vec<_> = self.decoder.iter().copied().map(Some).collect();
        let mut codings = Vec::new();
        for &scheme in schemes {
            for (degrees, name) in self.distributions(scheme)? {
                for &neighbours in or(&self.neighbours, &[Neighbours::Lcg]) {
                    codings.extend(or(&decodings, &[None]).iter().map(|&decoding| Coding {
                        scheme,
                        degrees: degrees.clone(),
                        degrees_name: name.clone(),
                        neighbours,
                        decoding,
                        rs_block: self.rs_block,
                    }));
                }
            }
        }
        Ok(codings)
    }

    pub(super) fn one(&self) -> Result<Coding, Failure> {
        // The robust soliton's parameters mean LT, unless told otherwise.
        let robust = self.degrees.iter().any(|it| it.starts_with("robust"));
        let code = match robust || self.c.or(self.delta).is_some() {
            true => Code::Lt,
            false => Code::Raptor,
        };
        match <[Coding; 1]>::try_from(self.all(&[Scheme::Fountain(code)])?) {
            Ok([coding]) => Ok(coding),
            Err(_) => Err(Exit::Usage.because("this takes one code. lab sweep compares several")),
        }
    }

    /// With these distributions, if nothing was said about the code.
    pub(super) fn or_degrees(mut self, usual: &[&str]) -> Self {
        if self.code.is_empty() && self.degrees.is_empty() && self.parameters().is_empty() {
            self.degrees = usual.iter().map(|&spec| spec.into()).collect();
        }
        self
    }

    fn parameters(&self) -> Vec<String> {
        let all = [
            ("c", self.c),
            ("delta", self.delta),
            ("epsilon", self.epsilon),
        ];
        let given = |(name, value): (&str, Option<f64>)| Some(format!("{name}={}", value?));
        all.into_iter().filter_map(given).collect()
    }

    /// Each distribution, with its file's name if it has one.
    fn distributions(&self, scheme: Scheme) -> Result<Vec<(Degrees, Option<String>)>, Failure> {
        let parameters = self.parameters().join(",");
        let implied = match scheme {
            _ if parameters.is_empty() => "default",
            _ if self.epsilon.is_some() => "capped",
            Scheme::Fountain(Code::Repairable) => "log",
            _ => "robust",
        };
        let read = |spec: &String| {
            let joint = if spec.contains(':') { ',' } else { ':' };
            let parsed = match format!("{spec}{joint}{parameters}").parse::<Degrees>() {
                Ok(degrees) => Ok((degrees, None)),
                Err(_) if parameters.is_empty() => {
                    degrees::parse(spec).map(|it| (it, Some(self.file_name(spec))))
                }
                Err(_) if std::path::Path::new(spec).is_file() => Err(format!(
                    "{spec} is a table, which takes no --c, --delta or --epsilon"
                )),
                Err(error) => Err(error.to_string()),
            };
            parsed.map_err(|error| Exit::Usage.because(error))
        };
        or(&self.degrees, &[implied.into()])
            .iter()
            .map(read)
            .collect()
    }

    /// The last part of `path`, unless another of the files has the same.
    fn file_name(&self, path: &str) -> String {
        let name = path.rsplit('/').next();
        let is_twin = |other: &String| other != path && other.rsplit('/').next() == name;
        name.filter(|_| !self.degrees.iter().any(is_twin))
            .unwrap_or(path)
            .into()
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Path")]
pub(super) struct PathArgs {
    /// Each receiver's link, in netem's words, such as 'loss gemodel 1% 10%'
    #[arg(long, value_name = "SPEC")]
    pub(super) impair: Option<Impairment>,
    /// When receivers join: at a random moment, or with the first packet
    #[arg(long, default_value = "late", value_parser = named(&[("late", true), ("start", false)]))]
    #[arg(action = clap::ArgAction::Set)]
    join: bool,
    /// The sender's rate, which matters only beside a delay, rate or limit in --impair
    #[arg(long, default_value = "100mbit", value_parser = parse_rate)]
    rate: u64,
}

impl PathArgs {
    pub(super) fn path(self) -> Path {
        Path {
            impairment: self.impair.unwrap_or_default(),
            rate: self.rate,
            late: self.join,
        }
    }
}

/// `given`, or `usual` if nothing was.
pub(super) fn or<'a, T>(given: &'a [T], usual: &'a [T]) -> &'a [T] {
    if given.is_empty() { usual } else { given }
}
