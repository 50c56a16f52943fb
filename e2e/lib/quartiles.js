/** Formats the three quartiles of some numbers, as "1.0 / 2.0 / 3.0". */
export const quartiles = (values, digits) =>
	[1, 2, 3].map(n => values.toSorted((a, b) => a - b)[Math.floor(values.length * n / 4)].toFixed(digits)).join(' / ')
