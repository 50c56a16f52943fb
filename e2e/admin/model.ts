import { c } from '@contember/schema-definition'

export class Article {
	title = c.stringColumn()
}
