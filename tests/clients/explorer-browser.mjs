// Chromium, for the explorer's tests. With SCREENSHOTS set to a folder, they leave pictures there.
/* global addEventListener, axe, document, location */
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import axeCore from 'axe-core';
import { chromium } from 'playwright-core';
import { stopAtEnd } from './support.mjs';

const installed = () => execFileSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).trim();
const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? installed(), args: ['--disable-quic'] });
stopAtEnd(() => browser.close());

const DESK = { width: 1280, height: 900 };
const PHONE = { width: 360, height: 740 };

/** Waits until the page and its lists have all that they asked for. */
const settle = (page) => page.evaluate(async () => {
  while (document.querySelector('[aria-busy]')) await new Promise((resolve) => setTimeout(resolve, 5));
});

/** A page that fails its test on any script error, policy violation, dialog, or request to another origin. */
export async function open(t, node, hash = '') {
  const page = await browser.newPage({ viewport: DESK });
  const faults = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('dialog', (dialog) => faults.push(dialog.message()));
  page.on('console', (message) => { if (/Policy|Trusted/.test(message.text())) faults.push(message.text()); });
  page.on('request', (request) => { if (!request.url().startsWith(node.url)) faults.push(request.url()); });
  t.after(async () => { await page.close(); assert.deepEqual(faults, []); });
  const response = await page.goto(`${node.url}/${hash}`);
  assert.match(response.headers()['content-security-policy'], /default-src 'none'/);
  await settle(page);
  return page;
}

/** Does something that changes the address, and waits for the page that it leads to. */
export async function moving(page, action) {
  const watch = await page.evaluateHandle(() => ({
    changed: new Promise((resolve) => addEventListener('hashchange', () => resolve(), { once: true })),
  }));
  await action();
  await watch.evaluate(({ changed }) => changed);
  await settle(page);
}

export const hashOf = (page) => page.evaluate(() => location.hash);

export async function visit(page, hash) {
  await page.evaluate((next) => new Promise((resolve) => {
    addEventListener('hashchange', () => resolve(), { once: true });
    if (location.hash === next) resolve();
    location.hash = next;
  }), hash);
  await settle(page);
}

export const follow = (page, link) => moving(page, () => link.click());

/** Puts text in the search box as a paste does, and returns the address that it leads to. */
export async function search(page, text) {
  await page.getByRole('searchbox').fill('');
  await page.keyboard.insertText(text);
  await moving(page, () => page.keyboard.press('Enter'));
  return hashOf(page);
}

/** Shows the page's whole list, and returns its number of rows. */
export const unroll = (page) => page.evaluate(async () => {
  const more = document.querySelector('.listing button');
  while (!more.hidden) {
    more.click();
    while (document.querySelector('[aria-busy]')) await new Promise((resolve) => setTimeout(resolve, 5));
  }
  return document.querySelectorAll('.listing .rows > *').length;
});

export async function shoot(page, name) {
  if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png`, fullPage: true });
}

/** The page must break no rule of axe-core's and fit its window: light on a desk, and dark on a phone. */
export async function audit(page, name) {
  if (await page.evaluate(() => typeof axe === 'undefined')) await page.evaluate(axeCore.source);
  for (const [viewport, colorScheme, picture] of [[PHONE, 'dark', `phone-${name}`], [DESK, 'light', name]]) {
    await page.setViewportSize(viewport);
    await page.emulateMedia({ colorScheme });
    await shoot(page, picture);
    const { width, violations, passes } = await page.evaluate(async () => {
      const closed = [...document.querySelectorAll('details:not([open])')];
      for (const details of closed) details.open = true;
      const results = await axe.run();
      const { scrollWidth } = document.documentElement;
      for (const details of closed) details.open = false;
      return {
        width: scrollWidth,
        violations: results.violations.map(({ id, nodes: [first] }) => `${id}: ${first.html} ${first.failureSummary}`),
        passes: results.passes.map(({ id }) => id),
      };
    });
    assert.deepEqual(violations, [], picture);
    assert.ok(passes.includes('color-contrast'), `axe-core saw no text on ${picture}`);
    assert.equal(width, viewport.width, `${picture} is wider than its window`);
  }
}

/** Every item of one of the API's lists. */
export async function all(node, path) {
  const items = [];
  for (let after = ''; after !== null;) {
    const page = await node.json(`${path}${path.includes('?') ? '&' : '?'}limit=1000${after && `&after=${after}`}`);
    items.push(...page.items);
    after = page.next;
  }
  return items;
}
