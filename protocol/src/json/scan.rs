//! Checks that text is JSON, and finds the ends of values in text that has been checked.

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
    let mut scanner = Scanner { bytes: text.as_bytes(), at: 0, signed_exponents };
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
                    Some(b'u') if (0..4).all(|_| self.take().is_some_and(|digit| digit.is_ascii_hexdigit())) => {}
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

/// The position of the next quote, backslash or control character. Most of a batch file is short strings, for which
/// testing eight bytes at a time beats a call to `memchr`.
#[inline]
fn end_of_plain_text(bytes: &[u8], mut at: usize) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word & (ONES * 0x80);
    while let Some(eight) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
        let word = u64::from_le_bytes(*eight);
        let found = below(word ^ (ONES * 0x22), 1) | below(word ^ (ONES * 0x5c), 1) | below(word, 0x20);
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    while bytes.get(at).is_some_and(|&byte| byte >= 0x20 && byte != b'"' && byte != b'\\') {
        at += 1;
    }
    at
}

/// The position just after the string whose opening quote is at `start`.
#[inline]
pub(super) fn end_of_string(bytes: &[u8], start: usize) -> usize {
    let mut at = end_of_plain_text(bytes, start + 1);
    while bytes.get(at) == Some(&b'\\') {
        at = end_of_plain_text(bytes, at + 2);
    }
    at + 1
}

/// The position just after the value that begins at `start`.
pub(super) fn end_of_value(bytes: &[u8], start: usize) -> usize {
    let mut at = start;
    if !matches!(bytes.get(at), Some(b'"' | b'[' | b'{')) {
        while bytes.get(at).is_some_and(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)) {
            at += 1;
        }
        return at;
    }
    let mut depth = 0isize;
    while let Some(byte) = bytes.get(at) {
        at = if *byte == b'"' { end_of_string(bytes, at) } else { at + 1 };
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            _ => {}
        }
        if depth == 0 {
            break;
        }
    }
    at
}

/// Where the next child of a list or object begins; or, as the error, the position just after its closing bracket.
#[inline]
pub(super) fn next_child(bytes: &[u8], mut at: usize) -> Result<usize, usize> {
    loop {
        match bytes.get(at) {
            Some(b',' | b':' | b' ' | b'\t' | b'\n' | b'\r') => at += 1,
            Some(b']' | b'}') | None => return Err(at + 1),
            Some(_) => return Ok(at),
        }
    }
}
