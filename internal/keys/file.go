package keys

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// MakeFile makes the key and writes its token to a new file that only its owner can
// read. The file is claimed first, so that a bad path costs no key.
func (m *Maker) MakeFile(ctx context.Context, path string) (made Key, err error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600) //nolint:gosec // The operator names the file.
	if errors.Is(err, fs.ErrExist) {
		return Key{}, fmt.Errorf("%s exists, and is never overwritten; choose another --output", path)
	} else if err != nil {
		return Key{}, err
	}
	err = m.Make(ctx, func(key Key) error {
		made = key
		_, err := fmt.Fprintln(file, key.Token)
		return cmp.Or(err, file.Sync(), file.Close())
	})
	if err != nil {
		_ = file.Close()
		return Key{}, errors.Join(err, os.Remove(path))
	}
	return made, nil
}
