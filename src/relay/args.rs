//! The flags of `ripplecast relay`.

use std::net::SocketAddr;

use clap::ValueHint;
use ripplecast_relay::{Builder, DEFAULT_GROUP, parse_group};

use crate::console::OutputArgs;
use crate::exit::{Exit, Failure};
use crate::subscribers::SubscriberArgs;
use crate::units::parse_rate;

#[derive(clap::Args)]
#[command(
    after_help = "It runs until stopped, and needs no key and no disk. Without --from, it takes \
                        packets from --group on --interface, and serves only subscribers."
)]
pub(crate) struct Args {
    /// A sender or relay to subscribe to, or a multicast group to take packets from. May be repeated
    #[arg(long, value_name = "HOST:PORT", value_hint = ValueHint::Hostname,
          required_unless_present = "listen", help_heading = "Input")]
    from: Vec<String>,
    /// An interface on which to join the group that --from names. May be repeated [default: all]
    #[arg(
        long,
        value_name = "NAME|IP",
        requires = "from",
        help_heading = "Input"
    )]
    from_interface: Vec<String>,

    /// The multicast group to send to, or one receiver's address
    #[arg(long, short, value_name = "ADDR:PORT", value_parser = parse_group,
          default_value_t = DEFAULT_GROUP, help_heading = NETWORK)]
    group: SocketAddr,
    /// The interface to send on [default: that of the route to the group, or of the default route]
    #[arg(long, short, value_name = "NAME|IP", help_heading = NETWORK)]
    interface: Option<String>,
    /// Drop what passes this rate, on the way to the group or to any one subscriber
    #[arg(long, value_name = "RATE", value_parser = parse_rate, help_heading = NETWORK)]
    max_rate: Option<u64>,
    /// The UDP port to send from and take reports on, for a firewall rule [default: any free port]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..),
          requires = "from", help_heading = NETWORK)]
    report_port: Option<u16>,
    /// How many hops multicast may go
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = NETWORK)]
    ttl: u8,
    /// Mark packets with this DSCP, from 0 to 63. 1 asks for lower effort
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = NETWORK)]
    dscp: u8,
    /// Hand the kernel single packets, so that netem or a firewall drops them one by one
    #[arg(long, help_heading = NETWORK)]
    no_batching: bool,

    #[command(flatten)]
    subscribers: SubscriberArgs,
    #[command(flatten)]
    pub(super) output: OutputArgs,
}

const NETWORK: &str = "Network";

impl Args {
    pub(super) fn builder(&self) -> Result<Builder, Failure> {
        let mut builder =
            (Builder::new().ttl(self.ttl).dscp(self.dscp)).batching(!self.no_batching);
        builder = self
            .input_group()?
            .into_iter()
            .fold(builder, Builder::input_group);
        let senders = self.from.iter().filter(|from| as_group(from).is_none());
        builder = senders.fold(builder, Builder::subscribe);
        builder = (self.from_interface.iter()).fold(builder, Builder::input_interface);
        if self.from.is_empty() {
            builder = self
                .interface
                .iter()
                .fold(builder, Builder::input_interface);
        } else if !self.subscribers.no_multicast {
            builder = self
                .interface
                .iter()
                .fold(builder.group(self.group), Builder::interface);
        }
        builder = self
            .report_port
            .into_iter()
            .fold(builder, Builder::report_port);
        builder = self.max_rate.into_iter().fold(builder, Builder::max_rate);
        let subscribers = &self.subscribers;
        builder = subscribers
            .listen
            .into_iter()
            .fold(builder, Builder::listen);
        builder = subscribers
            .allow
            .iter()
            .copied()
            .fold(builder, Builder::allow);
        Ok((subscribers.max_total_rate.into_iter()).fold(builder, Builder::max_total_rate))
    }

    pub(super) fn input_group(&self) -> Result<Option<SocketAddr>, Failure> {
        match Vec::from_iter(self.from.iter().filter_map(|from| as_group(from)))[..] {
            [] => Ok(self.from.is_empty().then_some(self.group)),
            [group] => Ok(Some(group)),
            _ => Err(Exit::Usage.because("--from can name only one group; run a relay for each")),
        }
    }
}

fn as_group(from: &str) -> Option<SocketAddr> {
    parse_group(from).ok().filter(|it| it.ip().is_multicast())
}
