// The one page of the admin under test. All that it uses is Contember's own.
import { Binding, PersistButton } from '@app/lib/binding'
import { LoginWithEmail } from '@app/lib/dev'
import { InputField } from '@app/lib/form'
import { EntityListSubTree, LogoutTrigger, useIdentity } from '@contember/interface'

export default function Page(): JSX.Element {
	return <>
		<h1 id="release">RELEASE</h1>
		<p id="who">{useIdentity()?.person?.email}</p>
		<LogoutTrigger><button id="sign-out">Sign out</button></LogoutTrigger>
		<div id="switch"><LoginWithEmail /></div>
		<div id="articles">
			<Binding>
				<EntityListSubTree entities="Article"><InputField field="title" label="Title" /></EntityListSubTree>
				<PersistButton label="Save" />
			</Binding>
		</div>
	</>
}
