//! Where packets come from: subscriptions, a group, or both. Reports go back the same way.

use std::net::SocketAddr;

use ripplecast_net::{Batch, RecvOptions, RecvSocket, ReplySocket, UnicastReader, Upstream};

use crate::handle::EventQueue;
use crate::{Builder, Error, Event};

pub(crate) struct Input {
    pub(crate) upstream: Upstream,
    subscriptions: UnicastReader,
    group: Option<(RecvSocket, ReplySocket)>,
}

impl Input {
    pub(crate) fn open(builder: &Builder) -> Result<Self, Error> {
        let join = |group| {
            let socket = RecvSocket::open(&RecvOptions {
                group,
                interfaces: builder.input_interfaces.clone(),
                source: None,
            })?;
            socket.reply_socket().map(|reply| (socket, reply))
        };
        let upstream = Upstream::open(&builder.from)?;
        Ok(Input {
            subscriptions: upstream.reader()?,
            upstream,
            group: builder.input_group.map(join).transpose()?,
        })
    }

    /// The names of the interfaces on which it has joined the group.
    pub(crate) fn interfaces(&self) -> Vec<String> {
        let interfaces = self
            .group
            .iter()
            .flat_map(|(socket, _)| socket.interfaces());
        interfaces.map(|it| it.name).collect()
    }

    /// Waits for the group's packets and appends them, or waits until [`Input::read_subscriptions`]
    /// has something. It is safe to cancel.
    pub(crate) async fn read_group(
        &self,
        batch: &mut Batch,
        events: &EventQueue,
    ) -> Result<(), Error> {
        let Some((socket, _)) = &self.group else {
            self.subscriptions.readable().await;
            return Ok(());
        };
        tokio::select! {
            // While this is always ready, the runtime does not look at the group's socket.
            () = self.subscriptions.readable() => drop(socket.try_recv(batch).map_err(Error::System)?),
            read = socket.read(batch) => read.map_err(Error::System)?,
            update = socket.update() => {
                for message in update.failures.iter().map(ToString::to_string) {
                    events.push(Event::Warning { message });
                }
            }
        }
        Ok(())
    }

    /// Appends what has come to the subscriptions' sockets, from anyone.
    pub(crate) fn read_subscriptions(&mut self, batch: &mut Batch) {
        self.subscriptions.try_read(batch);
    }

    pub(crate) fn send_report(&self, report: &[u8], to: SocketAddr) {
        if !self.upstream.send_report(report, to)
            && let Some((_, reply)) = &self.group
        {
            reply.send_to(report, to);
        }
    }
}
