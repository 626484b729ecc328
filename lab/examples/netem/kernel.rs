//! The kernel's side: a UDP socket that sends to itself through netem on the loopback interface.

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant, UNIX_EPOCH};

use crate::Result;
use crate::cases::{CASES, Case, PACKETS, PAYLOAD};
use crate::figures::{self, Arrival, Figures};

/// From `linux/sockios.h`: when the kernel received the packet that was read last.
const SIOCGSTAMPNS: libc::Ioctl = 0x8907;
/// Short enough that the socket's default buffer holds what netem releases meanwhile.
const READ_INTERVAL: Duration = Duration::from_millis(10);
/// How long the socket is read between two questions to tc about its backlog.
const DRAIN_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) fn print_figures() -> Result<()> {
    // A new network namespace has no route, so its table is only a heading.
    if std::fs::read_to_string("/proc/net/route")?.lines().count() > 1 {
        return Err("this would impair a real host's loopback. Run bench/netem".into());
    }
    for case in CASES {
        tc(&format!("qdisc add dev lo root netem {}", case.options))?;
        let figures = through_netem(case);
        tc("qdisc del dev lo root")?;
        if socket_overflowed()? {
            return Err("the socket overflowed on this busy host. Run bench/netem --guest".into());
        }
        println!("{}", serde_json::to_string(&(case.options, figures?))?);
    }
    Ok(())
}

fn through_netem(case: &Case) -> Result<Figures> {
    let mut stream = Stream::open()?;
    let start = Instant::now();
    for number in 0..PACKETS {
        sleep(case.send_time(number).saturating_sub(start.elapsed()));
        stream.send(number)?;
        stream.receive()?;
    }
    loop {
        let pause = Instant::now();
        while pause.elapsed() < DRAIN_INTERVAL {
            sleep(READ_INTERVAL);
            stream.receive()?;
        }
        if tc("-s qdisc show dev lo")?.contains("backlog 0b 0p") {
            stream.receive()?;
            return Ok(figures::measure(&stream.arrivals));
        }
    }
}

struct Stream {
    socket: UdpSocket,
    /// By packet number, on the clock of the kernel's timestamps.
    send_times: Vec<Duration>,
    arrivals: Vec<Arrival>,
}

impl Stream {
    fn open() -> io::Result<Self> {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.connect(socket.local_addr()?)?;
        socket.set_nonblocking(true)?;
        // The first request fails, but turns timestamps on. That takes the kernel a moment.
        let _ = arrival_time(&socket);
        sleep(Duration::from_millis(100));
        Ok(Self {
            socket,
            send_times: Vec::new(),
            arrivals: Vec::new(),
        })
    }

    fn send(&mut self, number: u32) -> Result<()> {
        let payload = figures::payload(number);
        self.send_times.push(UNIX_EPOCH.elapsed()?);
        self.socket.send(&payload)?;
        Ok(())
    }

    /// Reads every packet that is waiting.
    fn receive(&mut self) -> io::Result<()> {
        let mut packet = [0; PAYLOAD];
        loop {
            let len = match self.socket.recv(&mut packet) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                other => other?,
            };
            if let Some(number) = figures::number_of(&packet[..len]) {
                let sent = self.send_times[number as usize];
                let delay = arrival_time(&self.socket)?.saturating_sub(sent);
                let delay_ms = delay.as_secs_f64() * 1e3;
                self.arrivals.push(Arrival { number, delay_ms });
            }
        }
    }
}

#[allow(unsafe_code)]
fn arrival_time(socket: &UdpSocket) -> io::Result<Duration> {
    let mut time: [libc::c_long; 2] = [0; 2];
    // SAFETY: the socket is open, and this request writes two longs: seconds and nanoseconds.
    match unsafe { libc::ioctl(socket.as_raw_fd(), SIOCGSTAMPNS, time.as_mut_ptr()) } {
        0 => Ok(Duration::new(time[0] as u64, time[1] as u32)),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Whether a full socket dropped packets in this namespace, which would pass for netem's loss.
fn socket_overflowed() -> Result<bool> {
    let counters = std::fs::read_to_string("/proc/net/snmp")?;
    let mut udp = counters.lines().filter(|line| line.starts_with("Udp:"));
    let (names, values) = udp.next().zip(udp.next()).ok_or("no UDP counters")?;
    let mut counters = names.split(' ').zip(values.split(' '));
    Ok(counters.any(|(name, value)| name == "RcvbufErrors" && value != "0"))
}

fn tc(words: &str) -> Result<String> {
    let output = Command::new("tc").args(words.split(' ')).output();
    let output = output.map_err(|error| format!("cannot run tc: {error}"))?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(format!("tc {words}: {}", complaint.trim()).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}
