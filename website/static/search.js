// Search the SECTIONS that website/search.py lists. Stemmer and stopwords are Sphinx's.
"use strict";

const WORD = /[\p{L}\p{N}]+/gu;
const MOST_RESULTS = 40;
const EXCERPT = { before: 70, length: 240 }; // in characters
const NAMED = 100; // the bonus of an entry that the query names
// These sections, like the entries of the reference, use words that others explain.
const ASIDES = /^(Checks|Exercises?|References|What to remember)$/;
const ASIDE = 0.5; // the factor on their scores
const SAME_PAGE = 0.85; // the factor for each better result on a page, so that others get a turn

// Each rule gives a word's American and British forms one spelling, which need not be either.
const SPELLINGS = [
  [/([iy])z/, "$1s"], // penalized, analyze
  [/(?<=...)our/, "or"], // behaviour
  [/(?<=..[bt])r(?:e(s?)|(ed|ing))$/, "er$1$2"], // centre, centred
  [/(def|lic|off)ens/, "$1enc"], // license
  [/(?<=..)ogue(?=s?$)/, "og"], // catalogue
  [/(?<=.)ae/, "e"], // haemoglobin
  [/programme(?=s?$)/, "program"],
  [/^grey/, "gray"],
  [/artefact/, "artifact"],
  [/dgement/, "dgment"],
];

// The phrases of a line count as one word. None leads to a page but through that page's own text.
const SYNONYMS = [
  "concordance, AUC, AUROC, ROC, ROC curve, C statistic, C index",
  "penalty, penalised, regularised",
  "logit, logistic",
  "MLE, maximum likelihood",
  "GLM, generalised linear model",
  "covariate, feature, regressor, explanatory variable, independent variable",
  "survival, time to event",
  "sample size, study size, how many patients, power analysis, power calculation",
  "strata, stratum, stratified, stratification",
  "collinear, multicollinear",
  "errata, erratum, misprint, typo",
];

const stemmer = new Stemmer();
const known = new Map();

function stem(word) {
  if (!known.has(word)) {
    let plain = word.toLowerCase().normalize("NFD").replace(/\p{M}/gu, ""); // Candès as Candes
    for (const [pattern, spelling] of SPELLINGS) plain = plain.replace(pattern, spelling);
    known.set(word, stemmer.stemWord(plain));
  }
  return known.get(word);
}

function stems(text) {
  return (text.match(WORD) ?? []).filter((word) => !stopwords.has(word.toLowerCase())).map(stem);
}

const synonyms = SYNONYMS.map((line) => line.split(", ").map((phrase) => stems(phrase)));
const longestFirst = synonyms
  .flatMap((phrases) => phrases.map((phrase) => [` ${phrase.join(" ")}`, phrases[0].join("_")]))
  .sort(([a], [b]) => b.length - a.length)
  .map(([phrase, term]) => [new RegExp(`${phrase}(?= |$)`, "g"), ` ${term}`]);

// Return the stems of a text, with one term for all the synonyms of a phrase.
function termsOf(text) {
  let line = ` ${stems(text).join(" ")}`;
  for (const [phrase, term] of longestFirst) line = line.replace(phrase, term);
  return line.split(" ").filter(Boolean);
}

// Return the stems that a term stands for.
function stemsOf(term) {
  return synonyms.find((phrases) => phrases[0].join("_") === term)?.flat() ?? [term];
}

for (const section of SECTIONS) {
  const fileName = section.address.match(/([^/]+)\.html/)[1];
  section.terms = {
    heading: termsOf(section.heading),
    page: termsOf(`${section.page} ${fileName}`),
    text: termsOf(section.text),
    stressed: section.stressed.map(termsOf),
  };
  section.own = [...section.terms.heading, ...section.terms.text];
}

function sum(numbers) {
  return numbers.reduce((total, number) => total + number, 0);
}

// Return each term's share of a query. The fewer sections have a term, the more it says.
function sharesOf(terms) {
  const counts = terms.map((term) => SECTIONS.filter(({ own }) => own.includes(term)).length);
  const rarities = counts.map((count) => Math.log(1 + SECTIONS.length / (count + 1)));
  return rarities.map((rarity) => rarity / sum(rarities));
}

function timesSaid({ own }, phrase) {
  return own.filter((_, start) => phrase.every((term, i) => own[start + i] === term)).length;
}

// Return how often each page has the terms in a row.
function mentionsOf(terms) {
  const mentions = {};
  for (const section of SECTIONS) {
    mentions[section.page] = (mentions[section.page] ?? 0) + timesSaid(section, terms);
  }
  return mentions;
}

// Return a score below 11 for how well a section explains the terms, or 0 if it has few of them.
function relevance(section, terms, shares, mentions) {
  const { heading, page, text, stressed } = section.terms;
  const mean = (measure) => sum(terms.map((term, i) => shares[i] * measure(term)));
  const shareIn = (words) => mean((term) => words.includes(term));
  const found = shareIn([...section.own, ...page]);
  if (found < 1 / 3 || !shareIn(section.own)) return 0;

  // Okapi BM25's weight, with its usual constants, for sections of about 150 words.
  const frequency = mean((term) => {
    const count = text.filter((word) => word === term).length;
    return count / (count + 1.2 * (0.25 + (0.75 * text.length) / 150));
  });
  // A title counts most if it has the whole query and little else.
  const asTitle = (words) => {
    const filled = words.filter((word) => terms.includes(word)).length / (words.length || 1);
    return (shareIn(words) ** 2 * (1 + filled)) / 2;
  };
  // A page that keeps returning to the phrase is about it.
  const onPage = mentions[section.page] / (mentions[section.page] + 4);
  const asPhrase = timesSaid(section, terms) > 0;
  // The prose sets a term in bold or italics where it defines it.
  const defined = stressed.some((words) => words.join(" ") === terms.join(" "));
  const ofSection = 3 * frequency + 2 * asTitle(heading) + asPhrase + defined;
  const ofPage = 2 * asTitle(page) + 2 * onPage;
  return found ** 2 * (ofSection + ofPage);
}

// Return the term if some section has it, or else the shortest one that it begins.
function completed(term) {
  const all = SECTIONS.flatMap((section) => section.own);
  return all.filter((word) => word.startsWith(term)).sort((a, b) => a.length - b.length)[0] ?? term;
}

// Return the sections that match, best first, and the stems to mark in them.
function search(query) {
  // A query that looks like code names an entry of the reference, whatever its prefix.
  const isCode = /^[\w.]+(\(\))?$/.test(query) && /[._(]/.test(query);
  const name = isCode ? query.replace("()", "").split(".").at(-1) : query;
  const flag = query.split(/[\s=]/).find((word) => word.startsWith("-"));
  // Every page is about regression, so few say the word, and after another it would only mislead.
  const terms = termsOf(name.replace(/\s+regressions?\b/i, "")).map(completed);
  const shares = sharesOf(terms);
  const mentions = mentionsOf(terms);

  function score(section) {
    const { heading, entry } = section;
    const value = relevance(section, terms, shares, mentions);
    if (!entry) return ASIDES.test(heading) ? ASIDE * value : value;
    const isMember = heading.endsWith(`.${name}`);
    const isNamed = heading === name || (isCode && isMember) || heading.split(/,? /).includes(flag);
    if (isNamed) return NAMED + value;
    return isMember ? value : ASIDE * value;
  }

  const bestFirst = (a, b) => b.score - a.score;
  const found = SECTIONS.map((section) => ({ ...section, score: score(section) }))
    .filter((section) => section.score)
    .sort(bestFirst);
  const factors = {};
  for (const section of found) {
    section.score *= factors[section.page] ??= 1;
    factors[section.page] *= SAME_PAGE;
  }
  return [found.sort(bestFirst), terms.flatMap(stemsOf)];
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Return the text around the first term, or the start of an entry, with the terms marked.
function excerpt({ text, entry }, terms) {
  const first = [...text.matchAll(WORD)].find(([word]) => terms.includes(stem(word)))?.index ?? 0;
  const early = first < (entry ? EXCERPT.length : 2 * EXCERPT.before);
  const start = early ? 0 : text.lastIndexOf(" ", first - EXCERPT.before) + 1;
  const end = `${text} `.indexOf(" ", Math.min(start + EXCERPT.length, text.length));
  const shown = `${start ? "… " : ""}${text.slice(start, end)}${end < text.length ? " …" : ""}`;
  const pieces = shown.split(new RegExp(`(${WORD.source})`, "u"));
  return pieces.map((piece) => (terms.includes(stem(piece)) ? element("mark", {}, piece) : piece));
}

function show(query) {
  const [found, terms] = search(query);
  const items = found.slice(0, MOST_RESULTS).map((section) =>
    element(
      "li",
      {},
      element("a", { href: section.address }, section.heading),
      element("p", { className: "byline" }, section.page),
      element("p", {}, ...excerpt(section, terms)),
    ),
  );
  const few = ["No section matches", "One section matches"];
  const count = few[found.length] ?? `${found.length} sections match`;
  const rest = found.length > MOST_RESULTS ? ` These are the best ${MOST_RESULTS}.` : "";
  document.querySelector("#search-results > p").textContent = `${count} “${query}”.${rest}`;
  document.querySelector("#search-results > ol").append(...items);
  document.querySelector("input[name=q]").value = query;
}

const query = new URLSearchParams(location.search).get("q")?.trim();
if (query) show(query);
