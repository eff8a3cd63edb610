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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::table;

    #[test]
    fn only_json_passes() {
        table! { |text| check(text, true).is_ok();
            "every kind of value": r#"[{"a":{}},[],"",true,false,null,-0,10.5E3]"# => true;
            "every kind of space": " \t\r\n[ 1 , { \"a\" : 2 } ] " => true;
            "every escape": r#""\"\\\/\b\f\n\r\t\u00aF""# => true;
            "a lone surrogate": r#""\udc00""# => true;
            "nothing": " " => false;
            "a form feed": "\u{c}1" => false;
            "a byte-order mark": "\u{feff}1" => false;
            "two values": "1 2" => false;
            "a comma ends a list": "[1,]" => false;
            "a comma ends an object": r#"{"a":1,}"# => false;
            "no colon": r#"{"a" 1}"# => false;
            "a bare name": "{a:1}" => false;
            "the wrong bracket": "[1}" => false;
            "an open list": "[1" => false;
            "an open string": r#""a"# => false;
            "a control character": "\"\u{1f}\"" => false;
            "an unknown escape": r#""\x41""# => false;
            "an escape that is not hex": r#""\u00g0""# => false;
            "a misspelled word": "nulk" => false;
            "a leading zero": "01" => false;
            "a plus sign": "+1" => false;
            "only a minus": "-" => false;
            "an empty fraction": "1." => false;
            "an empty exponent": "1e" => false;
        }
    }

    #[test]
    fn a_signed_exponent_is_json_but_spoils_a_file() {
        table! { |text| [check(text, true).is_ok(), check(text, false).is_ok()];
            "minus": "1e-7" => [true, false];
            "plus": "[1E+21]" => [true, false];
            "no sign": "-1e21" => [true, true];
            "written out": "0.0000001" => [true, true];
            "in a string": r#""1e-7""# => [true, true];
        }
    }

    #[test]
    fn nesting_ends_at_3000() {
        let nested = |open: &str, close: &str, depth| {
            check(
                &format!("{}1{}", open.repeat(depth), close.repeat(depth)),
                false,
            )
            .err()
        };
        table! { nested;
            "3,000 lists": "[", "]", 3000 => None;
            "3,001 lists": "[", "]", 3001 => Some(JsonError::TooDeep);
            "3,000 objects": r#"{"a":"#, "}", 3000 => None;
            "3,001 objects": r#"{"a":"#, "}", 3001 => Some(JsonError::TooDeep);
        }
    }
}
