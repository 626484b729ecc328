//! The sockets against the real kernel. No packet leaves the host: each test keeps to loopback, or
//! makes network namespaces of its own.

#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod drops;
#[cfg(target_os = "linux")]
mod hosts;
#[cfg(target_os = "linux")]
mod lan;
mod loopback;
#[cfg(target_os = "linux")]
mod skip;

use std::net::SocketAddr;
use std::time::Duration;

use ripplecast_net::{Batch, RecvOptions, RecvSocket, SendOptions, SendSocket};

/// Long enough for a very busy machine. No passing test waits this long.
const PATIENCE: Duration = Duration::from_secs(30);
const BATCHED: bool = cfg!(all(target_os = "linux", not(feature = "portable")));

fn run(test: impl Future<Output = ()>) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let bounded = async { tokio::time::timeout(PATIENCE, test).await };
    let runtime = runtime.enable_all().build().unwrap();
    runtime.block_on(bounded).expect("the test took too long");
}

fn send_options(group: SocketAddr, interface: &str) -> SendOptions {
    SendOptions {
        group,
        interface: Some(interface.into()),
        ..SendOptions::default()
    }
}

fn recv_options(group: SocketAddr, interfaces: &[&str]) -> RecvOptions {
    RecvOptions {
        group,
        interfaces: interfaces.iter().map(|&name| name.into()).collect(),
        source: None,
    }
}

fn sender(group: SocketAddr, interface: &str) -> SendSocket {
    SendSocket::open(&send_options(group, interface)).unwrap()
}

fn receiver(group: SocketAddr, interfaces: &[&str]) -> RecvSocket {
    RecvSocket::open(&recv_options(group, interfaces)).unwrap()
}

/// Bytes in which a datagram that is cut or placed wrongly shows.
fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251 + at / 251) as u8).collect()
}

/// Waits for at least `count` datagrams, and returns all that came with them.
async fn collect(socket: &RecvSocket, count: usize) -> Vec<Vec<u8>> {
    let (mut batch, mut all) = (Batch::new(), Vec::new());
    while all.len() < count {
        batch.clear();
        socket.recv(&mut batch).await.unwrap();
        assert_eq!(batch.len(), batch.datagrams().count());
        all.extend(batch.datagrams().map(|(bytes, _)| bytes.to_vec()));
    }
    all
}

/// Waits for a datagram, and returns it with its source.
async fn first(socket: &RecvSocket) -> (Vec<u8>, SocketAddr) {
    let mut batch = Batch::new();
    socket.recv(&mut batch).await.unwrap();
    let (bytes, from) = batch.datagrams().next().unwrap();
    (bytes.to_vec(), from)
}
