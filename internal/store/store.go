// Package store is a daemon's database: a bbolt file of JSON values, marked
// with the version of its format.
package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/nira/nira/internal/kernel"
)

// format is the version of every database that this build writes.
const format = 1

// DB is safe for concurrent use.
type DB struct{ bolt *bolt.DB }

// Open opens or makes the database of a role in a folder. It never writes to a
// file that is damaged, or of a later format.
func Open(folder, role string) (*DB, error) {
	path := filepath.Join(folder, role+".db")
	db, err := open(path)
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%s is locked; stop the other nira %s, or give this one its own data folder", path, role)
	case errors.As(err, new(*os.PathError)):
		return nil, kernel.Explain(err)
	case err != nil:
		return nil, fmt.Errorf("%s cannot be used: %w; restore it from a backup, or move it away to start afresh", path, err)
	}
	return db, nil
}

func open(path string) (_ *DB, err error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	if info, err := os.Stat(path); err == nil && info.Size() > 0 {
		if err := inspect(path, info.Size()); err != nil {
			return nil, err
		}
	}
	file, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second})
	if err != nil {
		return nil, err
	}
	db := &DB{file}
	if err := db.Write(Put("meta", "format", format)); err != nil {
		db.Close()
		return nil, err
	}
	return db, nil
}

// inspect looks at a file without writing to it. bbolt panics on some damage.
func inspect(path string, size int64) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			err = errors.New("it is damaged")
		}
	}()
	file, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second, ReadOnly: true})
	if err != nil {
		return err
	}
	db := &DB{file}
	defer db.Close()
	if err := file.View(func(tx *bolt.Tx) error {
		if tx.Size() > size {
			return errors.New("it is cut short")
		}
		return nil
	}); err != nil {
		return err
	}
	meta, err := Load[int](db, "meta")
	if err == nil && meta["format"] > format {
		return fmt.Errorf("a later nira wrote it, in format %d", meta["format"])
	}
	return err
}

// Close releases the file.
func (db *DB) Close() { _ = db.bolt.Close() }

// Load returns all of a bucket.
func Load[T any](db *DB, bucket string) (map[string]T, error) {
	values := map[string]T{}
	return values, db.bolt.View(func(tx *bolt.Tx) error {
		b := tx.Bucket([]byte(bucket))
		if b == nil {
			return nil
		}
		return b.ForEach(func(key, data []byte) error {
			var value T
			if err := json.Unmarshal(data, &value); err != nil {
				return fmt.Errorf("%s: reading %q of %s: %w", db.bolt.Path(), key, bucket, err)
			}
			values[string(key)] = value
			return nil
		})
	})
}

// Change is one part of a Write.
type Change struct {
	bucket, key string
	value       any // nil deletes
}

// Key returns the bucket and the key that a change is to.
func (c Change) Key() [2]string { return [2]string{c.bucket, c.key} }

// Put sets a key.
func Put(bucket, key string, value any) Change { return Change{bucket, key, value} }

// Delete removes a key.
func Delete(bucket, key string) Change { return Change{bucket, key, nil} }

// Write makes all the changes or none, and returns once they are on disk.
func (db *DB) Write(changes ...Change) error {
	if len(changes) == 0 {
		return nil
	}
	err := db.bolt.Update(func(tx *bolt.Tx) error {
		for _, c := range changes {
			if err := c.apply(tx); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("writing to %s: %w", db.bolt.Path(), err)
	}
	return nil
}

func (c Change) apply(tx *bolt.Tx) error {
	b, err := tx.CreateBucketIfNotExists([]byte(c.bucket))
	if err != nil {
		return err
	}
	if c.value == nil {
		return b.Delete([]byte(c.key))
	}
	data, err := json.Marshal(c.value)
	if err != nil {
		return err
	}
	return b.Put([]byte(c.key), data)
}
