package main

const (
	proxyFile     = "modules/caddyhttp/reverseproxy/reverseproxy.go"
	interceptFile = "modules/caddyhttp/intercept/intercept.go"
	serverFile    = "modules/caddyhttp/server.go"

	selection = "h.LoadBalancing.SelectionPolicy.Select(upstreams, r, w)"
)

// change switches off one behaviour of Caddy's that sealing leans on.
type change struct {
	name string

	// In file, the one occurrence of old becomes replacement. There, OLD stands for
	// old, and CHANGED is true in a run with this change.
	file, old, replacement string

	noticedBy string // a test that must fail, as docs/testing.md says
}

const skipped = "if !CHANGED { OLD }"

var changes = []change{
	{
		"no upstream.duration", proxyFile,
		`repl.Set("http.reverse_proxy.upstream.duration", time.Since(start))`, skipped,
		"TestNoEditOfTheHeadersHidesAToken",
	},
	{
		"upstream.duration before the copy", proxyFile,
		`repl.Set("http.reverse_proxy.status_text", res.Status)`, `OLD; if CHANGED { repl.Set("http.reverse_proxy.upstream.duration", duration) }`,
		"TestATextInTheEnginesPlacePassesAsItIs",
	},
	{
		"no Via", proxyFile,
		`rwHeader["Via"] = append(rwHeader["Via"], protoPrefix+strconv.Itoa(res.ProtoMajor)+"."+strconv.Itoa(res.ProtoMinor)+" Caddy")`, skipped,
		"TestALargeReplyIsWithheldBesideAnErrorPage",
	},
	{
		"no status_code", proxyFile,
		`repl.Set("http.reverse_proxy.status_code", res.StatusCode)`, skipped,
		"TestTheEnginesReplyIsToldFromThatOfAGate",
	},
	{
		"header placeholders are not cleared", proxyFile,
		`repl.DeleteByPrefix("http.reverse_proxy.header.")`, skipped,
		"TestTheEnginesReplyIsToldFromThatOfAGate",
	},
	{
		"no header placeholders", proxyFile,
		`repl.Set("http.reverse_proxy.header."+field, strings.Join(value, ","))`, skipped,
		"TestNoEditOfTheHeadersHidesAToken",
	},
	{
		"upstream.address is not renewed", proxyFile,
		`repl.Set("http.reverse_proxy.upstream.address", dialInfo.String())`, `if _, has := repl.Get("http.reverse_proxy.upstream.address"); !has || !CHANGED { OLD }`,
		"TestTheEnginesReplyIsToldFromThatOfAGate",
	},
	{
		"the policy gets the unedited request", proxyFile,
		selection, `func() *Upstream { r := r; if CHANGED { r = origReq }; return OLD }()`,
		"TestContentArrivesAsItIsByWhicheverRewrite",
	},
	{
		"the policy is not asked about a single upstream", proxyFile,
		selection, `func() *Upstream { if CHANGED && len(upstreams) == 1 { return upstreams[0] }; return OLD }()`,
		"TestContentArrivesAsItIsByWhicheverRewrite",
	},
	{
		"header_up edits a copy", proxyFile,
		"r.Header = make(http.Header)", "if CHANGED { r = r.WithContext(r.Context()) }; OLD",
		"TestA401IsBlamedOnWhatWasSent",
	},
	{
		"httptrace hooks are dropped", proxyFile,
		"req = req.WithContext(httptrace.WithClientTrace(ctx, trace))", "own := *trace; OLD; if CHANGED { *httptrace.ContextClientTrace(req.Context()) = own }",
		"TestAReplyToASessionIsUntouchedWhereNoKeyIsAdded",
	},
	{
		"a broken body causes no panic", proxyFile,
		"panic(http.ErrAbortHandler)", "if CHANGED { return nil }; OLD",
		"TestHTTPVersions",
	},
	{
		"no http.intercept.status_code", interceptFile,
		`repl.Set("http.intercept.status_code", rec.Status())`, skipped,
		"TestNoWayThroughTheRoutesLeavesATokenRaw",
	},
	{
		"no http.error", serverFile,
		`repl.Set("http.error", err)`, skipped,
		"TestNoWayThroughTheRoutesLeavesATokenRaw",
	},
}
