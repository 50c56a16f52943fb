/**
 * Calls the Tenant API for the user whose request this backend is serving.
 *
 * @param {string} edge The edge's URL.
 * @param {{ip: string, userAgent?: string, token?: string}} user `ip` is the address that your
 *   framework has verified, never a header as the user sent it. `token` is the sealed token from
 *   the user's sign-in; without one, the edge adds the backend key.
 * @param {string} query
 * @param {object} [variables]
 * @returns {Promise<{data?: object, errors?: object[]}>}
 */
export async function callForUser(edge, user, query, variables) {
	const response = await fetch(`${edge}/tenant`, {
		method: 'POST',
		headers: {
			'Content-Type': 'application/json',
			'X-Contember-Client-IP': user.ip,
			'X-Contember-Client-User-Agent': user.userAgent ?? '',
			...user.token && { Authorization: `Bearer ${user.token}` },
		},
		body: JSON.stringify({ query, variables }),
	})
	return response.json()
}
