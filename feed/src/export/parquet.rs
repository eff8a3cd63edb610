//! Tables as Parquet.

use std::fs::File;
use std::sync::Arc;

use parquet::basic::Compression;
use parquet::data_type::{BoolType, ByteArray, ByteArrayType, Int64Type};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::{Cell, Column, Error, Sink, Type};

/// A row group is written when its cells take about this much memory.
const GROUP_BYTES: usize = 12 << 20;

pub(super) struct Parquet {
    writer: SerializedFileWriter<File>,
    columns: Vec<Buffer>,
    bytes: usize,
}

/// One column's cells. Only the list of its own type is used.
struct Buffer {
    kind: Type,
    present: Vec<i16>,
    texts: Vec<ByteArray>,
    integers: Vec<i64>,
    booleans: Vec<bool>,
}

impl Buffer {
    fn new(kind: Type) -> Buffer {
        Buffer {
            kind,
            present: Vec::new(),
            texts: Vec::new(),
            integers: Vec::new(),
            booleans: Vec::new(),
        }
    }
}

impl Parquet {
    pub fn new(
        file: File,
        table: &str,
        columns: &[Column],
        index_id: &str,
        seq: u64,
    ) -> Result<Parquet, Error> {
        let fields = columns.iter().map(|(name, kind)| match kind {
            Type::Text => format!("optional binary {name} (STRING);"),
            Type::Integer => format!("optional int64 {name};"),
            Type::Boolean => format!("optional boolean {name};"),
            Type::Time => format!("optional int64 {name} (TIMESTAMP(MILLIS,true));"),
        });
        let schema = parse_message_type(&format!(
            "message {table} {{ {} }}",
            fields.collect::<String>()
        ))?;
        let position = [
            ("sidelight.index_id", index_id.to_owned()),
            ("sidelight.seq", seq.to_string()),
        ];
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_key_value_metadata(Some(
                position
                    .map(|(key, value)| KeyValue::new(key.to_owned(), value))
                    .into(),
            ));
        let writer =
            SerializedFileWriter::new(file, Arc::new(schema), Arc::new(properties.build()))?;
        Ok(Parquet {
            writer,
            columns: columns.iter().map(|(_, kind)| Buffer::new(*kind)).collect(),
            bytes: 0,
        })
    }

    fn write_group(&mut self) -> Result<(), Error> {
        let mut group = self.writer.next_row_group()?;
        for column in &mut self.columns {
            let Buffer {
                kind,
                present,
                texts,
                integers,
                booleans,
            } = std::mem::replace(column, Buffer::new(column.kind));
            let Some(mut writer) = group.next_column()? else {
                break;
            };
            match kind {
                Type::Text => {
                    writer
                        .typed::<ByteArrayType>()
                        .write_batch(&texts, Some(&present), None)
                }
                Type::Integer | Type::Time => {
                    writer
                        .typed::<Int64Type>()
                        .write_batch(&integers, Some(&present), None)
                }
                Type::Boolean => {
                    writer
                        .typed::<BoolType>()
                        .write_batch(&booleans, Some(&present), None)
                }
            }?;
            writer.close()?;
        }
        self.bytes = 0;
        Ok(group.close().map(drop)?)
    }
}

impl Sink for Parquet {
    fn row(&mut self, cells: Vec<Cell>) -> Result<(), Error> {
        for (column, cell) in self.columns.iter_mut().zip(cells) {
            column.present.push(i16::from(!matches!(cell, Cell::Null)));
            self.bytes += 10;
            match cell {
                Cell::Null => {}
                Cell::Text(text) => {
                    self.bytes += text.capacity() + size_of::<ByteArray>();
                    column.texts.push(text.into_bytes().into());
                }
                Cell::Integer(seconds) if column.kind == Type::Time => {
                    column.integers.push(seconds * 1000)
                }
                Cell::Integer(number) => column.integers.push(number),
                Cell::Boolean(truth) => column.booleans.push(truth),
            }
        }
        if self.bytes >= GROUP_BYTES {
            self.write_group()
        } else {
            Ok(())
        }
    }

    fn close(mut self: Box<Self>) -> Result<(), Error> {
        if self.bytes > 0 {
            self.write_group()?;
        }
        Ok(self.writer.close().map(drop)?)
    }
}
