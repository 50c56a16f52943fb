package engine

import (
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// WriteError answers as the engine would, so that Contember's clients understand
// it. Like the engine's replies, it can be read from any origin.
func WriteError(w http.ResponseWriter, r *http.Request, status int, message string) {
	body, _ := json.Marshal(map[string]any{"errors": []any{map[string]any{"code": status, "message": message}}})
	headers := w.Header()
	headers.Set("Content-Type", "application/json")
	headers.Set("Content-Length", strconv.Itoa(len(body)))
	headers.Set("Cache-Control", "no-store")
	if headers.Get("Access-Control-Allow-Origin") == "" {
		headers.Set("Access-Control-Allow-Origin", "*")
	}
	if forcesOK(r) {
		headers.Set("X-Contember-Original-Status", strconv.Itoa(status))
		status = http.StatusOK
	}
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only if the client has left
}

// forcesOK reports whether r asks for errors with the status 200. The engine does
// that for GraphQL only: a failed export must not look like a good one.
func forcesOK(r *http.Request) bool {
	route, _, _ := strings.Cut(strings.ToLower(strings.TrimLeft(r.URL.Path, "/")), "/")
	return slices.Contains([]string{"1", "true", "on", "yes"}, strings.ToLower(strings.Join(r.Header["X-Contember-Force-Ok"], ", "))) &&
		!slices.Contains([]string{"import", "export", "actions"}, route)
}
