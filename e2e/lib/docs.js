import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'

export const pages = ['README.md', 'examples/compose/README.md', ...fs.readdirSync('../docs').map(name => `docs/${name}`)]

export function sectionText(page, heading) {
	const text = fs.readFileSync(`../${page}`, 'utf8')
	const section = text.split(/^##+ /m).find(part => part.startsWith(`${heading}\n`))
	assert.ok(section, `${page} has no section "${heading}"`)
	return section
}

/** Returns the code in the two columns of each row of a section's table. */
export const tableRows = (page, heading) => [...sectionText(page, heading).matchAll(/^\| `(.*?)`.*\| `(.*)` \|$/gm)].map(match => match.slice(1))

/** Returns all that is written as code in the first column of a section's table. */
export const firstColumn = (page, heading) => sectionText(page, heading).match(/^\|.*?\|/gm).flatMap(cell => [...cell.matchAll(/`(.*?)`/g)].map(match => match[1]))

/** Returns the code blocks of one language in a text. */
export const blocksIn = (text, language) => [...text.matchAll(/^( *)```(\w+)\n(.*?)^ *```/gms)]
	.filter(match => match[2] === language)
	.map(([, indent, , code]) => code.replace(new RegExp(`^${indent}`, 'gm'), ''))

/** Returns those in a section of a page, such as README.md. */
export function codeBlocks(page, heading, language) {
	const blocks = blocksIn(sectionText(page, heading), language)
	assert.ok(blocks.length, `"${heading}" has no ${language} block`)
	return blocks
}

/** Returns the page to which the first link in a section leads. */
export const firstLink = (page, heading) => path.join(path.dirname(page), sectionText(page, heading).match(/\]\(([^)#]+)/)[1])

/** Replaces the manual's made-up addresses with real ones. */
export const withAddresses = (text, engine, edge) => text
	.replace(/(http:\/\/)?(contember-)?engine:4000/g, engine)
	.replace(/(https:\/\/)?api\.example\.com/g, edge)
