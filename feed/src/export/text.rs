//! Tables as CSV and as JSON Lines.

use std::fs::File;
use std::io::{BufWriter, Write};

use sidelight_protocol::json::quote;
use sidelight_resolver::time;

use super::{Cell, Column, Error, Sink, Type};

pub(super) struct Csv {
    writer: BufWriter<File>,
    columns: Vec<Column>,
}

impl Csv {
    pub fn new(file: File, columns: Vec<Column>) -> Result<Csv, Error> {
        let mut writer = BufWriter::new(file);
        writeln!(
            writer,
            "{}",
            columns
                .iter()
                .map(|(name, _)| *name)
                .collect::<Vec<_>>()
                .join(",")
        )?;
        Ok(Csv { writer, columns })
    }
}

/// Text is always quoted and a null never, which tells it from empty text. What a spreadsheet would
/// run as a formula gets an apostrophe before it.
fn csv_text(text: &str) -> String {
    let runs = text.starts_with(['\t', '\r', '\n'])
        || text
            .trim_start()
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    format!(
        "\"{}{}\"",
        if runs { "'" } else { "" },
        text.replace('"', "\"\"")
    )
}

/// `null` and `text` spell those two kinds of cell.
fn spell(cell: Cell, kind: Type, null: &str, text: fn(&str) -> String) -> String {
    match cell {
        Cell::Null => null.to_owned(),
        Cell::Text(value) => text(&value),
        Cell::Integer(seconds) if kind == Type::Time => text(&time::format(seconds)),
        Cell::Integer(number) => number.to_string(),
        Cell::Boolean(truth) => truth.to_string(),
    }
}

impl Sink for Csv {
    fn row(&mut self, cells: Vec<Cell>) -> Result<(), Error> {
        let fields = cells
            .into_iter()
            .zip(&self.columns)
            .map(|(cell, (_, kind))| spell(cell, *kind, "", csv_text));
        Ok(writeln!(
            self.writer,
            "{}",
            fields.collect::<Vec<_>>().join(",")
        )?)
    }

    fn close(mut self: Box<Self>) -> Result<(), Error> {
        Ok(self.writer.flush()?)
    }
}

pub(super) struct JsonLines {
    writer: BufWriter<File>,
    columns: Vec<Column>,
}

impl JsonLines {
    pub fn new(file: File, columns: Vec<Column>) -> JsonLines {
        JsonLines {
            writer: BufWriter::new(file),
            columns,
        }
    }
}

impl Sink for JsonLines {
    fn row(&mut self, cells: Vec<Cell>) -> Result<(), Error> {
        let members = (cells.into_iter().zip(&self.columns)).map(|(cell, (name, kind))| {
            format!("\"{name}\":{}", spell(cell, *kind, "null", quote))
        });
        Ok(writeln!(
            self.writer,
            "{{{}}}",
            members.collect::<Vec<_>>().join(",")
        )?)
    }

    fn close(mut self: Box<Self>) -> Result<(), Error> {
        Ok(self.writer.flush()?)
    }
}
