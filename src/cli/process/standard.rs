//! Standard input and output, with no buffer.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use crate::cli::{Failure, Outcome};

/// A standard stream. The standard library's would copy every byte, and keep keys in memory that is
/// not wiped.
pub struct Stream(pub File);

impl Stream {
    fn new(stream: impl AsFd, name: &str) -> Outcome<Self> {
        let own = stream.as_fd().try_clone_to_owned();
        own.map(|own| Self(own.into())).map_err(Failure::cannot(format!("use {name}")))
    }

    pub fn input() -> Outcome<Self> {
        Self::new(io::stdin(), "standard input")
    }

    pub fn output() -> Outcome<Self> {
        Self::new(io::stdout(), "standard output")
    }

    /// Another program that shares the stream may have made it non-blocking.
    fn patiently<T>(&mut self, mut call: impl FnMut(&mut File) -> io::Result<T>) -> io::Result<T> {
        let mut pause = Duration::from_micros(50);
        loop {
            match call(&mut self.0) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    std::thread::sleep(pause)
                }
                result => return result,
            }
            pause = (2 * pause).min(Duration::from_millis(20));
        }
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.patiently(|file| file.read(buffer))
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.patiently(|file| file.write(bytes))
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.patiently(|file| file.write_vectored(slices))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
