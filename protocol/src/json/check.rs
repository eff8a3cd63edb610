//! Checks that text is JSON.

use super::scan::end_of_plain_text;

/// ION's stack overflows somewhere beyond this depth.
pub const MAX_DEPTH: usize = 3000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum JsonError {
    #[error("is not JSON (at byte {0})")]
    Syntax(usize),
    #[error("has a number with a signed exponent, which ION cannot read (at byte {0})")]
    SignedExponent(usize),
    #[error("is nested more than {MAX_DEPTH} deep")]
    TooDeep,
}

/// Returns the value without the white space around it.
pub(super) fn check(text: &str, signed_exponents: bool) -> Result<&str, JsonError> {
    let mut scanner = Scanner {
        bytes: text.as_bytes(),
        at: 0,
        signed_exponents,
    };
    let mut closers = Vec::new();
    loop {
        match scanner.token() {
            Some(opener @ (b'[' | b'{')) => {
                if closers.len() == MAX_DEPTH {
                    return Err(JsonError::TooDeep);
                }
                let closer = if opener == b'[' { b']' } else { b'}' };
                scanner.skip_space();
                if !scanner.eat(closer) {
                    closers.push(closer);
                    scanner.name_if_in(closer)?;
                    continue;
                }
            }
            Some(b'"') => scanner.string()?,
            Some(b't') => scanner.word(b"rue")?,
            Some(b'f') => scanner.word(b"alse")?,
            Some(b'n') => scanner.word(b"ull")?,
            Some(first @ (b'-' | b'0'..=b'9')) => scanner.number(first)?,
            _ => return Err(scanner.error()),
        }
        loop {
            match (scanner.token(), closers.last()) {
                (None, None) => return Ok(text.trim_ascii()),
                (Some(b','), Some(&closer)) => break scanner.name_if_in(closer)?,
                (Some(byte), Some(&closer)) if byte == closer => closers.pop(),
                _ => return Err(scanner.error()),
            };
        }
    }
}

struct Scanner<'a> {
    bytes: &'a [u8],
    at: usize,
    signed_exponents: bool,
}

impl Scanner<'_> {
    fn error(&self) -> JsonError {
        JsonError::Syntax(self.at)
    }

    fn require(&self, holds: bool) -> Result<(), JsonError> {
        if holds { Ok(()) } else { Err(self.error()) }
    }

    fn take(&mut self) -> Option<u8> {
        let byte = *self.bytes.get(self.at)?;
        self.at += 1;
        Some(byte)
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.bytes.get(self.at) == Some(&byte);
        self.at += usize::from(found);
        found
    }

    fn skip_space(&mut self) {
        while matches!(self.bytes.get(self.at), Some(b' ' | b'\t' | b'\n' | b'\r')) {
            self.at += 1;
        }
    }

    fn token(&mut self) -> Option<u8> {
        self.skip_space();
        self.take()
    }

    fn name_if_in(&mut self, closer: u8) -> Result<(), JsonError> {
        if closer == b'}' {
            let quote = self.token();
            self.require(quote == Some(b'"'))?;
            self.string()?;
            let colon = self.token();
            self.require(colon == Some(b':'))?;
        }
        Ok(())
    }

    fn word(&mut self, rest: &[u8]) -> Result<(), JsonError> {
        self.require(self.bytes.get(self.at..self.at + rest.len()) == Some(rest))?;
        self.at += rest.len();
        Ok(())
    }

    fn string(&mut self) -> Result<(), JsonError> {
        loop {
            self.at = end_of_plain_text(self.bytes, self.at);
            match self.take() {
                Some(b'"') => return Ok(()),
                Some(b'\\') => match self.take() {
                    Some(b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't') => {}
                    Some(b'u')
                        if (0..4).all(|_| {
                            self.take().is_some_and(|digit| digit.is_ascii_hexdigit())
                        }) => {}
                    _ => return Err(self.error()),
                },
                _ => return Err(self.error()),
            }
        }
    }

    fn digits(&mut self) -> Result<(), JsonError> {
        let start = self.at;
        while self.bytes.get(self.at).is_some_and(u8::is_ascii_digit) {
            self.at += 1;
        }
        self.require(self.at > start)
    }

    fn number(&mut self, first: u8) -> Result<(), JsonError> {
        self.at -= usize::from(first != b'-');
        if !self.eat(b'0') {
            self.digits()?;
        }
        if self.eat(b'.') {
            self.digits()?;
        }
        if self.eat(b'e') || self.eat(b'E') {
            if (self.eat(b'+') || self.eat(b'-')) && !self.signed_exponents {
                return Err(JsonError::SignedExponent(self.at));
            }
            self.digits()?;
        }
        Ok(())
    }
}
