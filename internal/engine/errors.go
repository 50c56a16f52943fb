package engine

import (
	"encoding/json"
	"net/http"
	"strconv"
)

// WriteError answers as the engine would, so that Contember's clients understand
// it. Like the engine's replies, it can be read from any origin.
func WriteError(w http.ResponseWriter, status int, message string) {
	body, _ := json.Marshal(map[string]any{"errors": []any{map[string]any{"code": status, "message": message}}})
	headers := w.Header()
	headers.Set("Content-Type", "application/json")
	headers.Set("Content-Length", strconv.Itoa(len(body)))
	headers.Set("Cache-Control", "no-store")
	if headers.Get("Access-Control-Allow-Origin") == "" {
		headers.Set("Access-Control-Allow-Origin", "*")
	}
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only if the client has left
}
