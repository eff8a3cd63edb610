// The form that narrows a list of anchors or operations. What it holds lives in the address.
import { h, words } from './dom.js';
import { link } from './links.js';
import { REASONS } from './names.js';
import { listPath } from './routes.js';

/** @type {(name: string, value: string, choices: string[][]) => HTMLElement} */
const select = (name, value, choices) => h('select', { name },
  ...choices.map(([code, label]) => h('option', { value: code, selected: code === value && '' }, label)));

/** A time from the address would not fit a date's field. @type {(name: string, value: string) => HTMLElement} */
const day = (name, value) => h('input', { name, value, type: value.length > 10 ? 'text' : 'date' });

/** @type {Record<string, [label: string, control: (name: string, value: string) => HTMLElement]>} */
const FIELDS = {
  writer: ['Writer', (name, value) => h('input', { name, value, placeholder: 'Address or key hash', spellcheck: 'false' })],
  height: ['Block', (name, value) => h('input', { name, value, placeholder: 'Height', inputmode: 'numeric' })],
  since: ['From', day],
  until: ['Before', day],
  reason: ['Reason', (name, value) => select(name, value, [['', 'Any'], ...REASONS.map((code) => [code, words(code)])])],
  order: ['Order', (name, value) => select(name, value, [['', 'Newest first'], ['asc', 'Oldest first']])],
};

/**
 * @param {string} page
 * @param {Record<string, string>} filters All that are in force. Those without a field are kept.
 * @param {string[]} names The fields.
 * @returns {HTMLElement}
 */
export function filterForm(page, filters, names) {
  const isSet = names.some((name) => filters[name]);
  const fields = names.map((name) =>
    h('label', { class: name }, h('span', {}, FIELDS[name][0]), FIELDS[name][1](name, filters[name] ?? '')));
  const form = h('form', { class: 'filters' }, ...fields,
    h('div', { class: 'row' }, h('button', { type: 'submit' }, 'Apply'), isSet && link(listPath(page), 'Clear')));
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    const typed = [...new FormData(/** @type {HTMLFormElement} */ (form))]
      .map(([name, value]) => [name, String(value).replace(/[\s,]/g, '')]);
    location.hash = listPath(page, { ...filters, ...Object.fromEntries(typed) });
  });
  return h('details', { open: isSet && '' }, h('summary', {}, 'Filter by writer, block or date'), form);
}
