// IPFS graphs that no importer makes, each as a batch's chunk file. ION leaves reading them to its daemon,
// so this is recorded with Kubo: --real-ipfs.
import { batchCases } from './batches.mjs';

const [RAW, DAG_PB, DAG_CBOR] = [0x55, 0x70, 0x71];
const TYPE = { raw: 0, directory: 1, file: 2, metadata: 3, symlink: 4, unknown: 9 };
const varint = (value) => Buffer.from(value < 128 ? [value] : [(value % 128) + 128, ...varint(Math.floor(value / 128))]);
/** A protobuf field: a number, bytes, or nothing. */
const field = (tag, value) => {
  if (value === undefined) return Buffer.alloc(0);
  return Buffer.concat(typeof value === 'number' ? [varint(tag * 8), varint(value)] : [varint(tag * 8 + 2), varint(value.length), value]);
};
const join = (...parts) => Buffer.concat(parts);
const junk = Buffer.from('junk');

export default async function (net) {
  net.start();
  const block = (bytes, codec = DAG_PB) => net.storeBlock(bytes, codec);
  const link = (cid) => field(2, field(1, cid.bytes));
  const unixfs = ({ type = 'file', data, size, sizes = [] }) => join(field(1, TYPE[type]), field(2, data), field(3, size), ...sizes.map((one) => field(4, one)));
  const node = (content, ...children) => block(join(...children.map(link), field(1, Buffer.isBuffer(content) ? content : unixfs(content))));
  const leaf = (data, type = 'file') => node({ type, data, size: data.length });
  const halves = (file, make = leaf) => [make(file.subarray(0, 40)), make(file.subarray(40))];
  const parent = (file, content = {}) => node({ size: file.length, sizes: [40, file.length - 40], ...content }, ...halves(file));
  /** A file whose only child is `child`. */
  const above = (file, child) => node({ size: file.length, sizes: [file.length] }, child);
  /** The whole file, and then `child`. */
  const before = (file, child) => node({ size: file.length, sizes: [file.length, 0] }, leaf(file), child);
  /** A file whose only link has these fields. */
  const linking = (file, ...fields) => block(join(field(2, join(...fields)), field(1, unixfs({ size: file.length }))));
  const cbor = (file) => block(join(Buffer.from([0x59, file.length >> 8, file.length & 255]), file), DAG_CBOR);

  const graphs = {
    'two leaves': parent,
    'leaves of type raw': (file) => node({ type: 'raw', size: file.length }, ...halves(file, (half) => leaf(half, 'raw'))),
    'junk in the root': (file) => parent(file, { data: junk }),
    'the start in the root': (file) => node({ data: file.subarray(0, 40), size: file.length, sizes: [file.length - 40] }, leaf(file.subarray(40))),
    'no sizes': (file) => parent(file, { size: undefined, sizes: [] }),
    'size too small': (file) => parent(file, { size: 10 }),
    'size too large': (file) => parent(file, { size: file.length + 10 }),
    'size at the limit': (file) => parent(file, { size: 10_000_001 }),
    'size past the limit': (file) => parent(file, { size: 2 ** 40 }),
    'size of 2^63': (file) => parent(file, { size: 2 ** 63 }),
    'wrong block sizes': (file) => parent(file, { sizes: [1, 2, 3] }),
    'an empty leaf': (file) => before(file, leaf(Buffer.alloc(0))),
    'root with no type': (file) => node(join(field(2, file), field(3, file.length))),
    'leaf with no type': (file) => above(file, node(field(2, file))),
    'root of an unknown type': (file) => leaf(file, 'unknown'),
    'root that is a symlink': (file) => leaf(file, 'symlink'),
    'symlink with children': (file) => node({ type: 'symlink', data: file }, leaf(junk)),
    'leaf that is a symlink': (file) => above(file, leaf(file, 'symlink')),
    'root that is a directory': (file) => parent(file, { type: 'directory' }),
    'inner node that is a directory': (file) => above(file, parent(file, { type: 'directory' })),
    'inner node that is no UnixFS': (file) => above(file, node(junk, ...halves(file))),
    'inner node with no data': (file) => above(file, block(join(...halves(file).map(link)))),
    'root with no data': (file) => block(join(...halves(file).map(link))),
    'metadata above a file': (file) => node({ type: 'metadata' }, leaf(file), leaf(junk)),
    'metadata above metadata': (file) => node({ type: 'metadata' }, node({ type: 'metadata' }, parent(file))),
    'metadata above a raw block': (file) => node({ type: 'metadata' }, block(file, RAW)),
    'metadata above a symlink': (file) => node({ type: 'metadata' }, leaf(file, 'symlink')),
    'inner node that is metadata': (file) => above(file, node({ type: 'metadata' }, ...halves(file))),
    'root in dag-cbor': cbor,
    'leaf in dag-cbor': (file) => above(file, cbor(file)),
    'a directory after the file': (file) => before(file, node({ type: 'directory' })),
    'no UnixFS after the file': (file) => before(file, node(junk)),
    'no dag-pb after the file': (file) => before(file, block(junk)),
    'dag-cbor after the file': (file) => before(file, cbor(junk)),
    'data before the links': (file) => block(join(field(1, unixfs({ size: file.length })), ...halves(file).map(link))),
    'data between the links': (file) => block(join(link(halves(file)[0]), field(1, unixfs({ size: file.length })), link(halves(file)[1]))),
    'data twice': (file) => block(join(field(1, unixfs({ data: junk })), field(1, unixfs({ data: file, size: file.length })))),
    'an unknown field in the node': (file) => block(join(field(1, unixfs({ data: file, size: file.length })), field(7, junk))),
    'an unknown field in its data': (file) => node(join(unixfs({ data: file, size: file.length }), field(15, junk))),
    'an unknown field in a link': (file) => linking(file, field(1, leaf(file).bytes), field(7, junk)),
    'bytes after the CID in a link': (file) => linking(file, field(1, join(leaf(file).bytes, junk))),
    'a name before the CID in a link': (file) => linking(file, field(2, junk), field(1, leaf(file).bytes)),
    'two names in a link': (file) => linking(file, field(1, leaf(file).bytes), field(2, junk), field(2, junk)),
    'a link that holds its leaf': (file) => node({ size: file.length }, { bytes: join(Buffer.from([1, RAW, 0, 40]), file.subarray(0, 40)) }, leaf(file.subarray(40))),
    'symlink with a link that is no CID': (file) => node({ type: 'symlink', data: file }, { bytes: junk }),
    'metadata with no child': (file) => leaf(file, 'metadata'),
    'leaf with a size of 2^63': (file) => above(file, node({ data: file, size: 2 ** 63 })),
    'links named out of order': (file) => block(join(
      ...halves(file).map((cid, at) => field(2, join(field(1, cid.bytes), field(2, Buffer.from('ba'[at]))))),
      field(1, unixfs({ size: file.length })),
    )),
  };
  await batchCases(net, Object.fromEntries(Object.entries(graphs).map(([name, make]) =>
    [name, { edit: { chunk: (model) => make(net.gzip(model)) } }])));
  net.step('all anchored');
}
