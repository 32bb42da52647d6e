//! Messages over a socket, a pair of pipes, or a file.
//!
//! Each direction begins with a greeting. A message is then its kind, its length in four
//! little-endian bytes, and its body.

use std::io::{self, ErrorKind, Read, Write};

use super::protocol::{End, Message, VERSION, unexpected};
use crate::error::{Error, Result};
use crate::units::escape;

const GREETING: &[u8; 14] = b"mendfs stream\n";
/// The longest message lists the most snapshots that a pool may have, each with the longest name.
const MAX_MESSAGE_BYTES: usize = 16 << 20;

const REQUEST: u8 = b'Q';
const REPLY: u8 = b'R';
const PACKET: u8 = b'P';
const FAILURE: u8 = b'F';

pub struct Channel<Input, Output> {
    input: Input,
    output: Output,
    /// What is at the other end, for messages.
    other: String,
    was_greeted: bool,
    has_heard: bool,
    has_greeted: bool,
}

impl<Input: Read, Output: Write> Channel<Input, Output> {
    pub fn new(input: Input, output: Output, other: impl Into<String>) -> Self {
        Channel {
            input,
            output,
            other: other.into(),
            was_greeted: false,
            has_heard: false,
            has_greeted: false,
        }
    }

    /// It never reads ahead, so another channel may go on where this one stops.
    pub fn into_parts(self) -> (Input, Output) {
        (self.input, self.output)
    }

    /// Whether the other end has said anything at all.
    pub fn has_heard(&self) -> bool {
        self.has_heard
    }

    fn refused(&self, why: impl std::fmt::Display) -> Error {
        Error::Refused(format!("{}: {why}", self.other))
    }

    fn broken(&self, error: &io::Error) -> Error {
        match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
                self.refused("the stream was cut short; run the command again to go on")
            }
            _ => self.refused(error),
        }
    }

    /// Up to so many bytes, and fewer only at the end. Memory is taken only as they arrive.
    fn read_up_to(&mut self, len_bytes: usize) -> Result<Vec<u8>> {
        let mut bytes: Vec<u8> = Vec::with_capacity(len_bytes.min(2 << 20));
        match (&mut self.input)
            .take(len_bytes as u64)
            .read_to_end(&mut bytes)
        {
            Ok(_) => Ok(bytes),
            Err(error) => Err(self.broken(&error)),
        }
    }

    fn read_greeting(&mut self) -> Result<()> {
        let greeting = self.read_up_to(GREETING.len() + 1)?;
        self.has_heard = !greeting.is_empty();
        match greeting.strip_prefix(GREETING) {
            Some([VERSION]) => Ok(()),
            Some([other]) => Err(self.refused(format!(
                "it speaks version {other} of the stream, and this mendfs version {VERSION}; upgrade the older one"
            ))),
            _ if GREETING.starts_with(&greeting) => Ok(()),
            _ => Err(self.refused(format!("it is no mendfs stream, as it starts with '{}'", escape(&greeting)))),
        }
    }

    /// `None` if the other end has closed between two messages.
    pub fn read(&mut self) -> Result<Option<Message>> {
        if !std::mem::replace(&mut self.was_greeted, true) {
            self.read_greeting()?;
        }
        let cut = io::Error::from(ErrorKind::UnexpectedEof);
        let (kind, len_bytes) = match self.read_up_to(5)?[..] {
            [] => return Ok(None),
            [kind, a, b, c, d] => (kind, u32::from_le_bytes([a, b, c, d]) as usize),
            _ => return Err(self.broken(&cut)),
        };
        if len_bytes > MAX_MESSAGE_BYTES || ![REQUEST, REPLY, PACKET, FAILURE].contains(&kind) {
            return Err(self.refused("the stream is damaged between two packets"));
        }
        let body = self.read_up_to(len_bytes)?;
        let message = match kind {
            _ if body.len() < len_bytes => return Err(self.broken(&cut)),
            PACKET => Ok(Message::Packet(body)),
            REQUEST => serde_json::from_slice(&body).map(Message::Request),
            REPLY => serde_json::from_slice(&body).map(Message::Reply),
            // It is shown on a terminal, and may come from a machine that isn't trusted.
            _ => {
                return Err(
                    self.refused(String::from_utf8_lossy(&body).replace(char::is_control, " "))
                );
            }
        };
        message.map(Some).map_err(|_| unexpected())
    }

    fn write_body(&mut self, kind: u8, body: &[u8]) -> io::Result<()> {
        let mut head: Vec<u8> = Vec::new();
        if !std::mem::replace(&mut self.has_greeted, true) {
            head.extend(GREETING.iter().chain([&VERSION]));
        }
        head.push(kind);
        head.extend((body.len() as u32).to_le_bytes());
        self.output.write_all(&head)?;
        self.output.write_all(body)?;
        self.output.flush()
    }

    pub fn write(&mut self, message: &Message) -> Result<()> {
        let written = match message {
            Message::Packet(packet) => self.write_body(PACKET, packet),
            Message::Request(it) => serde_json::to_vec(it)
                .map_err(io::Error::from)
                .and_then(|body| self.write_body(REQUEST, &body)),
            Message::Reply(it) => serde_json::to_vec(it)
                .map_err(io::Error::from)
                .and_then(|body| self.write_body(REPLY, &body)),
        };
        written.map_err(|error| self.broken(&error))
    }

    /// Tells the other end why the conversation ends, if it still listens.
    pub fn fail(&mut self, error: &Error) {
        _ = self.write_body(FAILURE, error.to_string().as_bytes());
    }
}

impl<Input: Read, Output: Write> End for Channel<Input, Output> {
    fn tell(&mut self, message: Message) -> Result<()> {
        // An end that has hung up may have said why.
        self.write(&message)
            .map_err(|cut| self.read().err().unwrap_or(cut))
    }

    fn hear(&mut self) -> Result<Message> {
        self.read()?
            .ok_or_else(|| self.broken(&ErrorKind::UnexpectedEof.into()))
    }
}
