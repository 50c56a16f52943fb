// A sign-in page from Contember's own components, with the stock admin's settings.
import { ContemberClient } from '@contember/react-client'
import { IdentityProvider, IdentityState, LoginForm, LogoutTrigger, useIdentity, useLoginForm } from '@contember/react-client-tenant'
import { createRoot } from 'react-dom/client'

const Field = ({ name }) => {
	const form = useLoginForm()
	return <input name={name} value={form.values[name]} onChange={event => form.setValue(name, event.target.value)} />
}

const Who = () => <p id="who">{useIdentity().person.email}</p>

createRoot(document.getElementById('root')).render(
	<ContemberClient apiBaseUrl="/_api" loginToken="__LOGIN_TOKEN__" sessionToken="__SESSION_TOKEN__">
		<IdentityProvider>
			<IdentityState state={['none', 'cleared']}>
				<LoginForm onSuccess={() => setTimeout(() => location.assign('/app'))}>
					<form>
						<Field name="email" />
						<Field name="password" />
						<button>Sign in</button>
					</form>
				</LoginForm>
			</IdentityState>
			<IdentityState state="success">
				<Who />
				<LogoutTrigger><button>Sign out</button></LogoutTrigger>
			</IdentityState>
		</IdentityProvider>
	</ContemberClient>,
)
