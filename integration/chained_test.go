package integration

import (
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// startChain runs outer, whose UPSTREAM is a second site with inner.
func startChain(t *testing.T, outer, inner string) *Edge {
	address := FreeAddr(t)
	return startFlagged(t, strings.Replace(outer, "UPSTREAM", address, 1)+"\n}\nhttp://"+strings.TrimPrefix(address, "127.0.0.1")+" {\nbind 127.0.0.1\n"+inner)
}

func TestTwoEdgesInAChain(t *testing.T) {
	chain := func(outer string) Exchange {
		e := startChain(t, outer, Shortcut(WithKey+"trusted_proxies 127.0.0.1"))
		return e.From(PublicPeer, "User-Agent: real", "X-Forwarded-For: "+ForgedIP, "X-Contember-Client-IP: "+ForgedIP)
	}
	for _, outer := range []string{"reverse_proxy UPSTREAM", Shortcut("")} {
		x := chain(outer)
		x.WantHeader(headerClientIP, PublicPeer)
		x.WantHeader(headerClientUserAgent, "real")
		x.WantSealed(SignInReply)
		wantWarning(t)
	}
	chain(Shortcut(WithKey))
	wantWarning(t, "only in X-Contember-Client-IP")
}

func TestTheUpgradeOfTwoChainedEdgesSignsNobodyOut(t *testing.T) {
	inner := strings.NewReplacer("engine:4000", "UPSTREAM", "10.0.0.1", "127.0.0.1").Replace(manualsBlock(t, "upgrading.md", "## Two chained edges with the same key"))
	t.Chdir(t.TempDir())
	for name, content := range map[string]string{"contember.key": BackendKey, "outer.secret": SecretA, "session.secret": SecretB} {
		WriteFile(t, name, content)
	}
	keyedOuter := Shortcut(cookieMode + "session_secret " + SecretA)
	ofInner := StartSite(t, Shortcut(WithKey+"session_secret "+SecretB)).SignIn()
	wantOpened := func(x Exchange) {
		t.Helper()
		x.WantHeader(headerAuthorization, "Bearer "+RawToken)
	}

	for _, outer := range []string{keyedOuter, Shortcut("")} { // after each step
		e := startChain(t, outer, inner)
		wantOpened(e.From(PublicPeer, "Authorization: Bearer "+StoredToken))
		wantOpened(e.From(PublicPeer, wantSession, "Cookie: contember_session="+StoredToken))
		wantOpened(e.From(PublicPeer, wantSession, e.From(PublicPeer, tokenPath).WantCookie(plainCookie)))
		wantOpened(e.From(PublicPeer, "Authorization: Bearer "+e.SignIn()))
		if outer != keyedOuter {
			wantOpened(e.From(PublicPeer, "Authorization: Bearer "+ofInner))
			e.From(PublicPeer).WantHeader(headerClientIP, PublicPeer)
			wantWarning(t)
		}
	}
}
