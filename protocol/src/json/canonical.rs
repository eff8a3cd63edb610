//! RFC 8785 canonical form, in time linear in the input.

use std::cmp::Ordering;
use std::ops::Range;

use super::{Json, scan, string};

/// A value's canonical text.
#[derive(Clone, Debug)]
pub struct Canonical {
    text: String,
    /// It holds a number that JavaScript writes with a signed exponent.
    pub has_exponent: bool,
    /// It holds a number too large for a double.
    pub has_overflow: bool,
}

/// What to write for a number too large for a double.
#[derive(Clone, Copy, Debug)]
pub enum Overflow {
    /// As JavaScript does.
    Null,
    /// For checks that must still see a number.
    Zero,
}

impl Canonical {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn json(&self) -> Json<'_> {
        Json(&self.text)
    }
}

impl Json<'_> {
    /// The canonical form, unless it is longer than `limit` bytes.
    pub fn canonical(self, limit: usize) -> Option<Canonical> {
        self.canonical_with(limit, Overflow::Null)
    }

    pub fn canonical_with(self, limit: usize, overflow: Overflow) -> Option<Canonical> {
        let mut writer = Writer {
            source: self.0,
            at: 0,
            out: String::with_capacity(self.0.len().min(limit)),
            members: Vec::new(),
            limit,
            overflow,
        };
        let notes = writer.value(0);
        let canonical = Canonical {
            text: writer.out,
            has_exponent: notes.exponent,
            has_overflow: notes.overflow,
        };
        (!notes.too_long).then_some(canonical)
    }
}

/// What a value holds. A property that a later one of the same name hides takes its notes with it.
#[derive(Clone, Copy, Default)]
struct Notes {
    too_long: bool,
    exponent: bool,
    overflow: bool,
}

impl Notes {
    const TOO_LONG: Notes = Notes {
        too_long: true,
        exponent: false,
        overflow: false,
    };

    fn and(self, other: Notes) -> Notes {
        Notes {
            too_long: self.too_long | other.too_long,
            exponent: self.exponent | other.exponent,
            overflow: self.overflow | other.overflow,
        }
    }
}

struct Member<'a> {
    name: &'a str,
    /// Where `"name":value` stands in the output.
    written: Range<usize>,
    notes: Notes,
}

struct Writer<'a> {
    source: &'a str,
    at: usize,
    out: String,
    /// The members of every open object, each object's in canonical order.
    members: Vec<Member<'a>>,
    limit: usize,
    overflow: Overflow,
}

impl<'a> Writer<'a> {
    /// Writes the value at the cursor, or nothing if it is too long.
    fn value(&mut self, depth: usize) -> Notes {
        let start = self.out.len();
        let notes = match self.source.as_bytes().get(self.at) {
            _ if depth > self.limit / 2 => {
                self.skip();
                Notes::TOO_LONG
            }
            Some(b'{') => self.object(depth),
            Some(b'[') => self.list(depth),
            _ => self.scalar(),
        };
        if notes.too_long || self.out.len() - start > self.limit {
            self.out.truncate(start);
            return Notes::TOO_LONG;
        }
        notes
    }

    fn skip(&mut self) -> &'a str {
        let start = self.at;
        self.at = scan::end_of_value(self.source.as_bytes(), start);
        self.source.get(start..self.at).unwrap_or_default()
    }

    /// Moves to the next child, or past the closing bracket.
    fn has_child(&mut self) -> bool {
        let next = scan::next_child(self.source.as_bytes(), self.at);
        let (Ok(at) | Err(at)) = next;
        self.at = at;
        next.is_ok()
    }

    fn give_up(&mut self) -> Notes {
        while self.has_child() {
            self.skip();
        }
        Notes::TOO_LONG
    }

    fn scalar(&mut self) -> Notes {
        let text = self.skip();
        let mut notes = Notes::default();
        match text.as_bytes().first() {
            Some(b'"') => string::requote_into(&mut self.out, text),
            Some(b't' | b'f' | b'n') => self.out.push_str(text),
            _ => match text.parse::<f64>() {
                Ok(number) if number.is_finite() => {
                    let mut buffer = ryu_js::Buffer::new();
                    let written = buffer.format_finite(number);
                    notes.exponent = written.contains('e');
                    self.out.push_str(written);
                }
                _ => {
                    notes.overflow = true;
                    self.out
                        .push_str(if matches!(self.overflow, Overflow::Null) {
                            "null"
                        } else {
                            "0"
                        });
                }
            },
        }
        notes
    }

    fn list(&mut self, depth: usize) -> Notes {
        let start = self.out.len();
        let mut notes = Notes::default();
        self.at += 1;
        self.out.push('[');
        while self.has_child() {
            if self.out.len() > start + 1 {
                self.out.push(',');
            }
            notes = notes.and(self.value(depth + 1));
            if notes.too_long || self.out.len() - start > self.limit {
                return self.give_up();
            }
        }
        self.out.push(']');
        notes
    }

    fn object(&mut self, depth: usize) -> Notes {
        let (start, first) = (self.out.len(), self.members.len());
        let mut in_order = true;
        self.at += 1;
        self.out.push('{');
        while self.has_child() {
            if self.members.len() > first {
                self.out.push(',');
            }
            let from = self.out.len();
            let name = self.skip();
            string::requote_into(&mut self.out, name);
            self.out.push(':');
            // Names can be hidden by nothing, so too many or too long ones settle it.
            if self.out.len() - from > self.limit || self.members.len() - first > self.limit / 4 {
                self.members.truncate(first);
                return self.give_up();
            }
            self.has_child();
            let notes = self.value(depth + 1);
            let member = Member {
                name,
                written: from..self.out.len(),
                notes,
            };
            match self.members[first..].binary_search_by(|other| compare(other.name, name)) {
                Ok(at) => (self.members[first + at], in_order) = (member, false),
                Err(at) => {
                    in_order &= first + at == self.members.len();
                    self.members.insert(first + at, member);
                }
            }
        }
        let notes = self.members[first..]
            .iter()
            .fold(Notes::default(), |all, member| all.and(member.notes));
        if !in_order {
            let written = self.out.split_off(start + 1);
            for Member { written: range, .. } in &self.members[first..] {
                self.out
                    .push_str(&written[range.start - start - 1..range.end - start - 1]);
                self.out.push(',');
            }
            self.out.pop();
        }
        self.members.truncate(first);
        self.out.push('}');
        notes
    }
}

/// Orders two quoted names by their UTF-16 units.
fn compare(a: &str, b: &str) -> Ordering {
    // Up to the first difference between two plain ASCII characters, bytes say the same.
    for (&left, &right) in a.as_bytes().iter().zip(b.as_bytes()).skip(1) {
        if [left, right]
            .iter()
            .any(|byte| !byte.is_ascii() || b"\"\\".contains(byte))
        {
            break;
        }
        if left != right {
            return left.cmp(&right);
        }
    }
    string::units(a).cmp(string::units(b))
}

#[cfg(test)]
mod tests {
    use crate::testing::{json, table};

    #[test]
    fn canonical_form_is_rfc_8785() {
        table! { |text| json(text).canonical(100).unwrap().text;
            "spaces": "[ 1 ,\n{ } , [ ] ]" => "[1,{},[]]";
            "nested order": r#"{"b":{"d":1,"c":2},"a":3}"# => r#"{"a":3,"b":{"c":2,"d":1}}"#;
            "digits sort as text": r#"{"9":1,"10":2}"# => r#"{"10":2,"9":1}"#;
            "a prefix sorts first": r#"{"a!":1,"a":2}"# => r#"{"a":2,"a!":1}"#;
            "order by UTF-16 units": r#"{"～":1,"😀":2}"# => r#"{"😀":2,"～":1}"#;
            "order after unescaping": r#"{"\u0062":1,"a":2}"# => r#"{"a":2,"b":1}"#;
            "the last equal name wins": r#"{"a":1,"b":2,"\u0061":3}"# => r#"{"a":3,"b":2}"#;
            "needless escapes": r#""\/\u00e9\ud83d\ude00""# => r#""/é😀""#;
            "short escapes": r#""\u0008\u0009\u000a\u000c\u000d\u0022""# => r#""\b\t\n\f\r\"""#;
            "other controls": r#""\u001F\u0020""# => r#""\u001f ""#;
            "a lone surrogate": r#""\ud800a""# => r#""\ud800a""#;
            "an escaped backslash, once": r#""\u005cn""# => r#""\\n""#;
            "plain numbers": "[1.0,-0,1.50e2,0.10]" => "[1,0,150,0.1]";
            "rounded to a double": "9007199254740993" => "9007199254740992";
            "either side of 1e21": "[1e20,1e21]" => "[100000000000000000000,1e+21]";
            "either side of 1e-6": "[1e-6,0.0000001]" => "[0.000001,1e-7]";
            "beyond a double": "1e999" => "null";
        }
    }

    #[test]
    fn the_limit_is_on_what_is_written() {
        table! { |text: &str, limit| json(text).canonical(limit).is_some();
            "a list at the limit": "[ 1, 2 ]", 5 => true;
            "a list over it": "[1,2]", 4 => false;
            "an object at the limit": r#"{"a":1}"#, 7 => true;
            "an object over it": r#"{"a":1}"#, 6 => false;
            "nesting at the limit": "[[[]]]", 6 => true;
            "nesting over it": "[[[]]]", 5 => false;
            "a long value that is hidden": r#"{"a":[1,2,3,4,5,6],"a":1}"#, 7 => true;
            "a long value that hides": r#"{"a":1,"a":[1,2,3,4,5,6]}"#, 7 => false;
        }
    }
}
