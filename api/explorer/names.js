// The network's fixed words.

export const KINDS = ['create', 'update', 'recover', 'deactivate'];

export const OUTCOMES = ['indexed', 'pending', 'partial', 'rejected', 'skipped'];

export const REASONS = [
  'malformed', 'writer_repeated', 'block_full', 'underpaid', 'lock', 'unread', 'file_missing', 'file_invalid',
];

export const TYPES = new Map([
  ['0001', 'Organization'],
  ['0002', 'Government'],
  ['0003', 'Corporation'],
  ['0004', 'Local business'],
  ['0005', 'Software package'],
  ['0006', 'Web app'],
]);

/** @type {(type: string | null) => string} */
export const typeName = (type) => (type === null ? 'No type' : TYPES.get(type) ?? `Type ${type}`);
