package check

import "time"

// Options say what to check.
type Options struct {
	Edge, Engine string // base URLs
	AdminToken   string
	Timeout      time.Duration // of each call
}
